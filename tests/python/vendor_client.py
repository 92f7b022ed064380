"""Cogniac's own client, unmodified, against a gateway: vendor_client.py URL KEY PHOTO."""

import hashlib
import random
import sys
import tempfile
import unittest
from pathlib import Path

import cogniac
from cogniac.common import ClientError, CredentialError
from PIL import Image

URL, KEY, PHOTO = sys.argv[1:]


def connect(**login):
    # Without these two the client would call its vendor's cloud.
    return cogniac.CogniacConnection(url_prefix=URL, tenant_id="any-tenant", **login)


class VendorClient(unittest.TestCase):
    def setUp(self):
        self.cc = connect(api_key=KEY)

    def test_connects_by_key_and_by_password(self):
        self.assertEqual(self.cc.get_version()["name"], "camgate")
        by_password = connect(username="anyone", password=KEY)
        self.assertEqual(by_password.user.user_id, "admin")
        self.assertEqual(by_password.get_subject("person").name, "person")
        with self.assertRaises(CredentialError):
            connect(api_key="wrong")

    def test_media(self):
        media = self.cc.create_media(
            PHOTO, meta_tags=["a", "b"], external_media_id="e-1", force_set="validation"
        )
        self.assertEqual((media.meta_tags, media.set_assignment), (["a", "b"], "validation"))
        self.assertEqual(media.download(), Path(PHOTO).read_bytes())
        media.meta_tags = ["c"]
        media.set_assignment = "training"
        (found,) = self.cc.search_media(external_media_id="e-1")
        self.assertEqual((found.meta_tags, found.set_assignment), (["c"], "training"))
        self.assertIn(media.media_id, [it.media_id for it in self.cc.search_media(md5=media.md5)])
        media.delete()
        with self.assertRaises(ClientError):
            self.cc.get_media(found.media_id)

    def test_network_cameras(self):
        made = cogniac.CogniacNetworkCamera.create(
            self.cc, "Gate 2", "rtsp://127.0.0.1:9/live", description="North", active=False
        )
        self.assertEqual((made.active, made.description), (False, "North"))
        self.assertEqual(self.cc.get_subject(made.subject_uid).name, "Gate 2")
        made.url = "rtsp://127.0.0.1:9/stream2"
        made.update({"camera_name": "Gate 3"})
        (listed,) = self.cc.get_all_cameras()
        self.assertEqual((listed.camera_name, listed.url), ("Gate 3", "rtsp://127.0.0.1:9/stream2"))
        self.cc.get_camera(made.network_camera_id).delete()
        self.assertEqual(self.cc.get_all_cameras(), [])

    def test_media_over_12_mb(self):
        with tempfile.NamedTemporaryFile(suffix=".bmp") as file:
            noise = random.Random(1).randbytes(2200 * 2200 * 3)
            Image.frombytes("RGB", (2200, 2200), noise).save(file.name)
            content = Path(file.name).read_bytes()
            media = self.cc.create_media(file.name, domain_unit="unit-7")
        self.assertEqual(
            (media.md5, media.domain_unit), (hashlib.md5(content).hexdigest(), "unit-7")
        )
        self.assertEqual(media.download(), content)

    def test_subjects_and_applications(self):
        source = self.cc.create_subject("Dock door", description="east side")
        people = self.cc.create_subject("Person")
        source.description = "west side"
        (found,) = self.cc.search_subjects(prefix="dock")
        self.assertEqual(found.description, "west side")
        app = self.cc.create_application(
            "Dock", "box_detection", input_subjects=[source], output_subjects=[people]
        )
        app.detection_thresholds = {people.subject_uid: 0.6}
        self.assertIn("Dock", [it.name for it in self.cc.get_all_applications()])

        media = self.cc.create_media(PHOTO)
        capture = source.associate_media(media, enable_wait_result=True)
        (detection,) = media.detections(wait_capture_id=capture)
        self.assertEqual(detection["subject_uid"], people.subject_uid)
        (row,) = app.detections()
        self.assertEqual(row["detections"][0]["detection_id"], detection["detection_id"])
        self.assertEqual(len(people.detections(media.media_id)["data"]), 1)
        self.assertEqual(len(media.subjects()), 2)
        app.delete()
        source.delete()
        self.assertEqual(self.cc.search_subjects(name="Dock door"), [])

    def test_pages_through_250_associations_in_each_order(self):
        subject, media = self.cc.create_subject("paged"), self.cc.create_media(PHOTO)
        rows = [(n % 5 / 4, {"box": {"x0": n, "y0": 0, "x1": 300, "y1": 9}}) for n in range(250)]
        for probability, focus in rows:
            subject.associate_media(media, focus=focus, probability=probability)

        def listed(**order):
            found = subject.media_associations(**order)
            return [(it["subject"]["probability"], it["focus"]) for it in found]

        by_probability = sorted(rows, key=lambda row: row[0])
        self.assertEqual(listed(reverse=False), rows)
        self.assertEqual(listed(reverse=True), rows[::-1])
        self.assertEqual(listed(reverse=False, sort_probability=True), by_probability)
        self.assertEqual(listed(reverse=True, sort_probability=True), by_probability[::-1])
        subject.disassociate_media(media, focus=rows[0][1])
        self.assertEqual(listed(reverse=False), rows[1:])

    def test_gets_counts_and_posts_feedback(self):
        app = self.cc.get_application("objects")
        media = self.cc.create_media(PHOTO)
        capture_id = self.cc.get_subject("camera").associate_media(media, force_feedback=True)
        media.detections(wait_capture_id=capture_id)
        pending = app.pending_feedback()
        requests = app.get_feedback()
        self.assertEqual((len(requests), app.pending_feedback()), (pending, 0))
        (request,) = (it for it in requests if it["media_id"] == media.media_id)
        person = max(request["subjects"], key=lambda it: it["probability"])
        app.post_feedback(media.media_id, [{**person, "result": "True"}])
        said = {it["subject"]["subject_uid"]: it["subject"] for it in media.subjects()}
        self.assertEqual(said["person"]["consensus"], "True")

    def test_edgeflow_processes_media(self):
        edgeflow = self.cc.get_edgeflow("the-old-gateway")
        self.assertEqual(edgeflow.url_prefix, "http://127.0.0.1:8000")
        edgeflow.url_prefix = URL
        reply = edgeflow.process_media("camera", PHOTO, external_media_id="e-2")
        self.assertEqual([it["subject_uid"] for it in reply["detections"]], ["person"])
        self.assertEqual(reply["media_list"][0]["external_media_id"], "e-2")


unittest.main(argv=sys.argv[:1])
