"""Each algorithm against scikit-learn on seeded points: clusters.py URL KEY.

The model `pixels` must be there. Its embedding of a box of two by two is the box's twelve values
less 128, so one picture can hold any set of points.
"""

import io
import sys
import time
import unittest

import httpx
import numpy as np
from PIL import Image
from scipy.cluster import hierarchy
from sklearn import cluster, datasets, decomposition, manifold, metrics, mixture, preprocessing

API = httpx.Client(base_url=sys.argv[1], auth=("", sys.argv[2]), timeout=120, trust_env=False)
RANDOM = np.random.default_rng(1)


def post(path, **body):
    return API.post(path, **body).raise_for_status().json()


class Points:
    def __init__(self, name, points):
        values = np.clip(np.round(points), -128, 127)
        # camgate stores half precision, and OPTICS is sensitive to that rounding.
        self.name, self.vectors = name, preprocessing.normalize(values).astype("f2").astype(float)
        squares = (values + 128).astype(np.uint8).reshape(-1, 3, 2, 2).transpose(2, 0, 3, 1)
        Image.fromarray(squares.reshape(2, -1, 3)).save(png := io.BytesIO(), "PNG")
        media = post("/1/media", content=png.getvalue())["media_id"]
        post("/1/subjects", json={"name": name})
        boxes = [{"box": dict(x0=2 * n, y0=0, x1=2 * n + 2, y1=2)} for n in range(len(points))]
        found = dict(subject_uid=name, probability=0.5, app_data_type="box_set", app_data=boxes)
        post(f"/1/media/{media}/detections", json=found)

    def run(self, **settings):
        """The run, and each point's member."""
        chosen = {"field": "subject_uid", "operator": "eq", "value": self.name}
        made = post(
            "/1/clusters", json=dict(name="a", filter=chosen, model_id="pixels", **settings)
        )
        runs = f"/1/clusters/{made['cluster_id']}/runs"
        path = f"{runs}/{post(runs)['run_id']}"
        while not (run := API.get(path).json())["ended_at"]:
            time.sleep(0.05)
        assert run["status"] == "COMPLETED", run
        members, page = [], {"paging": {"next": f"{path}/members?limit=250"}}
        while page["paging"]:
            page = API.get(page["paging"]["next"]).json()
            members += page["data"]
        return run, sorted(members, key=lambda it: it["focus"]["box"]["x0"])


def blobs(strays):
    centres = RANDOM.normal(0, 35, (6, 12))
    points, _ = datasets.make_blobs(
        [160, 130, 100, 90, 70, 50], centers=centres, cluster_std=8, random_state=1
    )
    return np.vstack([points, RANDOM.normal(0, 35, (strays, 12))])


BLOBS, STRAYS = Points("blobs", blobs(0)), Points("strays", blobs(60))
moons, _ = datasets.make_moons(500, noise=0.04, random_state=1)
MOONS = Points("moons", np.column_stack([moons * 40, np.full((500, 10), 40)]))
REPEATS = Points("repeats", np.repeat(RANDOM.normal(0, 35, (4, 12)), 30, axis=0))
# A wide group beside two narrow ones, of which k-means takes in the wide one's fringe.
uneven, _ = datasets.make_blobs(
    [100] * 3,
    centers=40 + 30 * np.eye(3, 12),
    cluster_std=[14, 2, 2],
    shuffle=False,
    random_state=1,
)
UNEVEN = Points("uneven", uneven)


def places_of(members):
    return np.array([[it["x"], it["y"]] for it in members])


class AgainstScikitLearn(unittest.TestCase):
    def agree(self, points, reference, vectors=None, **settings):
        with self.subTest(points=points.name, **settings):
            run, members = points.run(**settings)
            ours = np.array([-1 if it["group"] is None else it["group"] for it in members])
            theirs = reference.fit_predict(points.vectors if vectors is None else vectors)
            self.assertGreater(len(set(theirs) - {-1}), 1)
            self.assertGreaterEqual(metrics.adjusted_rand_score(theirs, ours), 0.95)
            self.assertEqual(
                [it["size"] for it in run["groups"]], list(np.bincount(ours[ours >= 0]))
            )

    def test_agglomerative(self):
        for linkage in ("average", "complete", "single", "ward"):
            self.agree(
                STRAYS,
                cluster.AgglomerativeClustering(12, linkage=linkage),
                n_clusters=12,
                linkage=linkage,
            )
        by_distance = cluster.AgglomerativeClustering(
            None, linkage="average", distance_threshold=0.7
        )
        self.agree(STRAYS, by_distance, distance_threshold=0.7, min_cluster_size=1)
        self.agree(
            MOONS,
            cluster.AgglomerativeClustering(2, linkage="single"),
            n_clusters=2,
            linkage="single",
        )

    def test_kmeans(self):
        for points, count in ((BLOBS, 6), (STRAYS, 6), (MOONS, 2), (REPEATS, 4)):
            self.agree(
                points,
                cluster.KMeans(count, n_init=10, random_state=1),
                algorithm="kmeans",
                n_clusters=count,
            )

    def test_dbscan(self):
        for points, eps in ((STRAYS, 0.35), (STRAYS, 0.25), (MOONS, 0.05), (REPEATS, 0.1)):
            self.agree(
                points,
                cluster.DBSCAN(eps, min_samples=5),
                algorithm="dbscan",
                eps=eps,
                min_cluster_size=1,
            )

    def test_hdbscan(self):
        reference = cluster.HDBSCAN(min_cluster_size=20, min_samples=5, copy=True)
        for points in (STRAYS, MOONS, REPEATS):
            self.agree(points, reference, algorithm="hdbscan", min_cluster_size=20)

    def test_gaussian_mixture(self):
        for points, count in ((BLOBS, 6), (UNEVEN, 3), (REPEATS, 4)):
            reference = mixture.GaussianMixture(count, n_init=5, random_state=1)
            self.agree(points, reference, algorithm="gaussian_mixture", n_clusters=count)

    def test_spectral(self):
        for points, count, gamma in (
            (BLOBS, 6, 1),
            (STRAYS, 6, 1),
            (MOONS, 2, 800),
            (REPEATS, 4, 1),
        ):
            reference = cluster.SpectralClustering(count, gamma=gamma, random_state=1)
            self.agree(points, reference, algorithm="spectral", n_clusters=count, gamma=gamma)

    def test_mean_shift(self):
        for points, bandwidth in ((UNEVEN, None), (STRAYS, 0.6), (REPEATS, None), (REPEATS, 0.1)):
            reference = cluster.MeanShift(bandwidth=bandwidth)
            self.agree(
                points, reference, algorithm="mean_shift", bandwidth=bandwidth, min_cluster_size=1
            )

    def test_optics(self):
        for points, least, xi in (
            (STRAYS, 20, 0.05),
            (MOONS, 5, 0.05),
            (MOONS, 60, 0.1),
            (REPEATS, 5, 0.05),
        ):
            reference = cluster.OPTICS(min_samples=5, xi=xi, min_cluster_size=least)
            self.agree(points, reference, algorithm="optics", xi=xi, min_cluster_size=least)

    def test_the_parents_are_scipys_tree_of_the_centroids(self):
        run, _ = STRAYS.run(n_clusters=12, hierarchical=True)
        tree = hierarchy.linkage([it["centroid"] for it in run["groups"]], "average", "cosine")
        parents = run["parents"]
        self.assertEqual([sorted(it["children"]) for it in parents], tree[:, :2].tolist())
        np.testing.assert_allclose([it["similarity"] for it in parents], 1 - tree[:, 2], atol=1e-4)
        nodes = run["groups"] + parents
        for parent in parents:
            self.assertEqual(
                [nodes[it]["parent"] for it in parent["children"]], [parent["number"]] * 2
            )
        self.assertIsNone(parents[-1]["parent"])

    def test_umap_keeps_neighbours_together_also_beyond_the_sample(self):
        def trust(**settings):
            _, members = STRAYS.run(**settings)
            return manifold.trustworthiness(STRAYS.vectors, places_of(members), n_neighbors=10)

        # umap-learn 0.6.1 gets 0.954 on these points, and 0.937 from a sample of 300.
        self.assertLess(trust(), 0.92)
        self.assertGreater(trust(dimension_reduction="umap"), 0.94)
        self.assertGreater(trust(dimension_reduction="umap", sample_size=300), 0.92)

    def test_after_pca(self):
        reduced = decomposition.PCA(3).fit_transform(STRAYS.vectors)
        self.agree(
            STRAYS,
            cluster.DBSCAN(0.1),
            reduced,
            algorithm="dbscan",
            eps=0.1,
            pca_components=3,
            min_cluster_size=1,
        )

    def test_a_sample_gives_the_groups_of_the_whole(self):
        whole = cluster.KMeans(6, n_init=10, random_state=1)
        for algorithm in ("agglomerative", "kmeans", "dbscan", "hdbscan"):
            self.agree(
                BLOBS,
                whole,
                algorithm=algorithm,
                n_clusters=6,
                eps=0.45,
                min_cluster_size=8,
                sample_size=200,
            )

    def test_the_map_and_the_centroids(self):
        run, members = BLOBS.run(n_clusters=6)
        expected = decomposition.PCA(2).fit_transform(BLOBS.vectors)
        np.testing.assert_allclose(abs(places_of(members)), abs(expected), atol=0.01)
        for group in run["groups"]:
            own = [n for n, it in enumerate(members) if it["group"] == group["group"]]
            mean = BLOBS.vectors[own].mean(axis=0)
            np.testing.assert_allclose(group["centroid"], mean / np.linalg.norm(mean), atol=0.01)
            typical = {it["focus"]["box"]["x0"] // 2 for it in group["typical"]}
            self.assertTrue(len(typical) == 12 and typical <= set(own))


unittest.main(argv=sys.argv[:1])
