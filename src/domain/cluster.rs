//! Grouping what looks alike: what to group and how, and each time that it was done.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{
    Answered, BatchStatus, Error, Focus, Id, Kind, Labeling, MediaId, Name, Probability, Rect,
    Result, RunId, Timestamp, Webhook, lenient,
};

/// A box of a picture or of a clip's frame, or all of it. It is what has an embedding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Crop {
    pub media_id: MediaId,
    pub frame: Option<u32>,
    pub rect: Option<Rect>,
    /// The detection or capture that it was first seen in.
    pub origin: Id,
}

impl Crop {
    /// Of a segment, its first frame.
    pub fn of(media_id: MediaId, focus: Focus, origin: Id) -> Self {
        Self { media_id, frame: focus.frames().map(|it| it.f0), rect: focus.rect, origin }
    }

    pub fn focus(self) -> Option<Focus> {
        Focus { rect: self.rect, frame: self.frame, segment: None }.if_any()
    }
}

/// Distances are between vectors of length 1, so they run from 0 to 2.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Cluster {
    /// On creation only. Without it, one is made from the name.
    pub cluster_id: Name,
    pub name: String,
    /// As for a search. Without it, all that applications have found.
    #[schema(value_type = Option<Object>)]
    pub filter: Option<Map<String, Value>>,
    /// Leaves out boxes and pictures whose probability is above 1 less this.
    pub uncertainty_threshold: Probability,
    pub model_id: Name,
    /// Of more crops than this, so many are clustered and the rest assigned to those.
    #[schema(minimum = 2, maximum = 5000)]
    pub sample_size: u32,
    #[schema(minimum = 1, maximum = 256)]
    pub pca_components: Option<u32>,
    pub algorithm: Algorithm,
    /// Needed for `kmeans`, `gaussian_mixture` and `spectral`. For `agglomerative` it replaces `distance_threshold`.
    #[schema(minimum = 1, maximum = 200)]
    pub n_clusters: Option<u32>,
    pub distance_threshold: f64,
    pub linkage: Linkage,
    /// For `dbscan`.
    pub eps: f64,
    /// For `dbscan`, `hdbscan` and `optics`.
    #[schema(minimum = 1, maximum = 5000)]
    pub min_samples: u32,
    /// A group with fewer of the sample is noise. By default 5, or 1 with `n_clusters`.
    #[schema(minimum = 1, maximum = 5000)]
    pub min_cluster_size: Option<u32>,
    /// Is told when a run has ended.
    pub webhook_url: Option<String>,
    /// For `spectral`.
    pub gamma: f64,
    /// For `mean_shift`. Without it, one is worked out from the sample.
    pub bandwidth: Option<f64>,
    /// For `optics`.
    pub xi: f64,
    /// Gives the groups parents.
    pub hierarchical: bool,
    /// How the map is made.
    pub dimension_reduction: DimensionReduction,
    /// With this, each group's typical members are sent to the language model of the settings.
    pub llm_labeling: Option<Labeling>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase", try_from = "Value")]
pub enum DimensionReduction {
    Pca,
    Umap,
}

/// From its name, bare or as `{"method": ...}`.
impl TryFrom<Value> for DimensionReduction {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        let name: String = lenient::parse(value.get("method").unwrap_or(&value).clone())?;
        match name.trim().to_lowercase().as_str() {
            "pca" => Ok(Self::Pca),
            "umap" => Ok(Self::Umap),
            _ => Err(Error::invalid("expected pca or umap")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    Agglomerative,
    #[serde(rename = "kmeans")]
    KMeans,
    Dbscan,
    Hdbscan,
    GaussianMixture,
    Spectral,
    MeanShift,
    Optics,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Linkage {
    Average,
    Complete,
    Single,
    Ward,
}

impl Default for Cluster {
    fn default() -> Self {
        Self {
            cluster_id: Name::slug(""),
            name: String::new(),
            filter: None,
            uncertainty_threshold: Probability::NO,
            model_id: Name::slug(Self::DEFAULT_MODEL),
            sample_size: 4000,
            pca_components: None,
            algorithm: Algorithm::Agglomerative,
            n_clusters: None,
            distance_threshold: 0.9,
            linkage: Linkage::Average,
            eps: 0.6,
            min_samples: 5,
            min_cluster_size: None,
            webhook_url: None,
            gamma: 1.0,
            bandwidth: None,
            xi: 0.05,
            hierarchical: false,
            dimension_reduction: DimensionReduction::Pca,
            llm_labeling: None,
        }
    }
}

impl Cluster {
    pub const DEFAULT_MODEL: &str = "yolox-features";
    pub const MOST_GROUPS: u32 = 200;
    /// The distances between all pairs of so many take 100 MB.
    const LARGEST_SAMPLE: u32 = 5000;
    /// A Gaussian's shape has a number for each pair of dimensions.
    const MOST_GAUSSIAN_COMPONENTS: u32 = 32;

    /// Some algorithms go over all pairs many times, or hold them all.
    pub fn affordable_sample(&self) -> u32 {
        match self.algorithm {
            Algorithm::Spectral | Algorithm::MeanShift => self.sample_size.min(2000),
            Algorithm::Optics => self.sample_size.min(4000),
            _ => self.sample_size,
        }
    }

    /// How many principal components are clustered, if not the vectors themselves.
    pub fn components(&self) -> Option<u32> {
        let most = Self::MOST_GAUSSIAN_COMPONENTS;
        match self.algorithm {
            Algorithm::GaussianMixture => Some(self.pca_components.unwrap_or(most).min(most)),
            _ => self.pca_components,
        }
    }

    pub fn smallest_group(&self) -> usize {
        use Algorithm::{Agglomerative, GaussianMixture, KMeans, Spectral};
        // An edit from one algorithm to another can leave `n_clusters` behind.
        let takes_count =
            matches!(self.algorithm, Agglomerative | KMeans | GaussianMixture | Spectral);
        let is_counted = takes_count && self.n_clusters.is_some();
        self.min_cluster_size.unwrap_or(if is_counted { 1 } else { 5 }) as usize
    }

    pub fn check(&self) -> Result<()> {
        let counts = [
            ("sample_size", Some(self.sample_size), 2, Self::LARGEST_SAMPLE),
            ("pca_components", self.pca_components, 1, 256),
            ("n_clusters", self.n_clusters, 1, Self::MOST_GROUPS),
            ("min_samples", Some(self.min_samples), 1, Self::LARGEST_SAMPLE),
            ("min_cluster_size", self.min_cluster_size, 1, Self::LARGEST_SAMPLE),
        ];
        for (field, value, least, most) in counts {
            if value.is_some_and(|it| !(least..=most).contains(&it)) {
                return Err(Error::invalid(format!("{field}: it is from {least} to {most}")));
            }
        }
        let rules = [
            (self.distance_threshold <= 0.0, "distance_threshold: it must be more than 0"),
            (self.eps <= 0.0, "eps: it must be more than 0"),
            (!(self.gamma > 0.0 && self.gamma <= 1e6), "gamma: it is above 0, and at most 1000000"),
            (self.bandwidth.is_some_and(|it| it <= 0.0), "bandwidth: it must be more than 0"),
            (self.xi <= 0.0 || self.xi >= 1.0, "xi: it lies between 0 and 1"),
        ];
        if let Some((_, cause)) = rules.into_iter().find(|(broken, _)| *broken) {
            return Err(Error::invalid(cause));
        }
        let needs_count = match self.algorithm {
            Algorithm::KMeans => Some("kmeans"),
            Algorithm::GaussianMixture => Some("gaussian_mixture"),
            Algorithm::Spectral => Some("spectral"),
            _ => None,
        };
        if let (Some(algorithm), None) = (needs_count, self.n_clusters) {
            return Err(Error::invalid(format!("n_clusters: {algorithm} needs it")));
        }
        if let Some(labeling) = &self.llm_labeling {
            labeling.check().map_err(|error| error.within("llm_labeling"))?;
        }
        Webhook::check_field("webhook_url", self.webhook_url.as_deref())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClusterRun {
    pub run_id: RunId,
    pub cluster_id: Name,
    pub trigger_id: Option<Name>,
    pub status: BatchStatus,
    /// How often it was begun and did not end with the daemon's consent.
    pub attempts: u8,
    pub outcome: Outcome,
    pub error: Option<String>,
    pub started_at: Option<Timestamp>,
    pub ended_at: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// `name@version`.
    pub model_id: Option<String>,
    pub total: u64,
    pub sampled: u64,
    pub groups: Vec<Group>,
    /// They are numbered on from the last group.
    #[serde(default)]
    pub parents: Vec<Parent>,
    /// For each group, or empty.
    #[serde(default)]
    pub suggestions: Vec<Option<Answered>>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Parent {
    /// The numbers of two groups or parents.
    pub children: [usize; 2],
    /// Between the centroids of the groups under the one and under the other, on average.
    pub similarity: f32,
}

impl Outcome {
    pub fn parent_of(&self, child: usize) -> Option<usize> {
        let index = self.parents.iter().position(|parent| parent.children.contains(&child))?;
        Some(self.groups.len() + index)
    }
}

/// One cluster that a run found, and what people have made of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Group {
    pub size: u64,
    /// The subjects that its members were selected from.
    pub found_as: Vec<Name>,
    /// Its members are associated with this. Groups that were merged share it.
    pub subject_uid: Option<Name>,
    pub dismissed: bool,
    /// The taught name that most of its typical members had when the run ended.
    #[serde(default)]
    pub known_as: Option<Name>,
}

impl ClusterRun {
    pub fn new(run_id: RunId, cluster_id: Name, trigger_id: Option<Name>) -> Self {
        Self {
            run_id,
            cluster_id,
            trigger_id,
            status: BatchStatus::Pending,
            attempts: 0,
            outcome: Outcome::default(),
            error: None,
            started_at: None,
            ended_at: None,
        }
    }

    pub fn check_completed(&self) -> Result<()> {
        match self.status {
            BatchStatus::Completed => Ok(()),
            _ => Err(Kind::Conflict.because("the run has not completed")),
        }
    }

    pub fn is_open(&self) -> bool {
        self.ended_at.is_none()
    }
}
