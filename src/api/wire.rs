//! The objects that several routes answer with, in Cogniac's shapes.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::{Api, long_reply::LongReply, request::Origin};
use crate::{
    domain::{
        AppDataType, ApplicationResult, Association, Consensus, Detection, Focus, Format, Media,
        MediaId, Metadata, Name, Probability, Result, SetAssignment, Timestamp,
    },
    store::Records,
};

#[derive(Serialize, ToSchema)]
pub struct MediaBody {
    media_id: MediaId,
    tenant_id: Name,
    /// On a tenant, the gateway that it came from.
    gateway_id: Option<Name>,
    /// `success`, or `dropped` once only the record is left.
    status: &'static str,
    created_at: Timestamp,
    /// `media_timestamp`, or else `created_at`.
    taken_at: Timestamp,
    uploaded_by_user: Option<Name>,
    /// Its camera: the first source that it was sent to.
    input_subject: Option<Name>,
    media_format: Format,
    size: u64,
    md5: String,
    image_width: u32,
    image_height: u32,
    set_assignment: SetAssignment,
    media_url: String,
    /// Upright JPEGs, by their longest side.
    resize_urls: BTreeMap<String, String>,
    video: bool,
    fps: Option<f64>,
    num_frames: Option<u32>,
    duration: Option<f64>,
    #[serde(flatten)]
    metadata: Metadata,
    #[serde(flatten)]
    unused: Unused,
}

/// Cogniac's fields for media that is derived from other media, which camgate never stores.
#[derive(Default, Serialize, ToSchema)]
struct Unused {
    frame: Option<u32>,
    frame_durations: Vec<f64>,
    time_base: Option<f64>,
    parent_media_id: Option<MediaId>,
    parent_media_ids: Vec<MediaId>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum MediaOrId {
    Whole(Box<MediaBody>),
    Abridged(Abridged),
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Abridged {
    media_id: MediaId,
}

#[derive(Serialize, ToSchema)]
pub struct AssociationBody {
    media: MediaOrId,
    subject: SubjectAssociation,
    focus: Option<Focus>,
    other_media: Vec<MediaBody>,
    updated_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
struct SubjectAssociation {
    subject_uid: Name,
    media_id: MediaId,
    gateway_id: Option<Name>,
    probability: Probability,
    consensus: Option<Consensus>,
    app_data_type: Option<AppDataType>,
    app_data: Option<Value>,
    /// Each application's own result, if several have had one. Otherwise it is empty.
    application_results: Vec<ApplicationResult>,
    /// The application whose result it is, if there is just one. Only a media's own list has it.
    app_id: Option<Name>,
    updated_at: Timestamp,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct DetectionBody {
    #[serde(flatten)]
    detection: Detection,
    /// The same as `created_at`.
    timestamp: Timestamp,
}

impl From<Detection> for DetectionBody {
    fn from(detection: Detection) -> Self {
        Self { timestamp: detection.created_at, detection }
    }
}

/// Renders records for one caller.
#[derive(Clone)]
pub struct Renderer {
    origin: Origin,
    tenant_id: Name,
    abridged: bool,
}

impl Api {
    pub(super) fn renderer(&self, origin: &Origin) -> Renderer {
        Renderer {
            origin: origin.clone(),
            tenant_id: self.config.sync.tenant_id(),
            abridged: false,
        }
    }
}

impl Renderer {
    pub fn abridged(self, abridged: Option<bool>) -> Self {
        Self { abridged: abridged.unwrap_or(false), ..self }
    }

    pub fn media(&self, media: Media) -> MediaBody {
        let url = format!("{}/1/media/{}", self.origin.0, media.media_id);
        MediaBody {
            media_id: media.media_id,
            taken_at: media.taken_at(),
            tenant_id: self.tenant_id.clone(),
            gateway_id: media.gateway_id,
            status: if media.bytes_dropped { "dropped" } else { "success" },
            created_at: media.created_at,
            uploaded_by_user: media.uploaded_by_user,
            input_subject: media.input_subject,
            media_format: media.media_format,
            size: media.size,
            md5: media.md5,
            image_width: media.image_width,
            image_height: media.image_height,
            set_assignment: media.set_assignment,
            media_url: format!("{url}/file"),
            resize_urls: Media::RESIZES
                .map(|side| (side.to_string(), format!("{url}/resized/{side}")))
                .into(),
            video: media.clip.is_some(),
            fps: media.clip.map(|clip| clip.fps),
            num_frames: media.clip.map(|clip| clip.num_frames),
            duration: media.clip.map(|clip| clip.duration),
            metadata: media.metadata,
            unused: Unused::default(),
        }
    }

    /// Only the id if that was asked for, or if the media was deleted a moment ago.
    pub fn media_or_id(&self, records: &dyn Records, media_id: MediaId) -> Result<MediaOrId> {
        let media = if self.abridged { None } else { records.get::<Media>(media_id)? };
        Ok(media.map_or(MediaOrId::Abridged(Abridged { media_id }), |it| {
            MediaOrId::Whole(self.media(it).into())
        }))
    }

    pub fn associations(
        &self,
        records: &dyn Records,
        associations: Vec<Association>,
    ) -> Result<Vec<AssociationBody>> {
        associations.into_iter().map(|association| self.association(records, association)).collect()
    }

    pub fn association(
        &self,
        records: &dyn Records,
        association: Association,
    ) -> Result<AssociationBody> {
        let mut results = association.application_results;
        let only = if results.len() == 1 { results.pop() } else { None };
        Ok(AssociationBody {
            media: self.media_or_id(records, association.media_id)?,
            focus: association.focus,
            other_media: Vec::new(),
            updated_at: association.updated_at,
            subject: SubjectAssociation {
                subject_uid: association.subject_uid,
                media_id: association.media_id,
                gateway_id: association.gateway_id,
                probability: association.probability,
                consensus: association.consensus,
                app_data_type: association.app_data_type,
                app_data: association.app_data,
                application_results: results,
                app_id: only.map(|result| result.app_id),
                updated_at: association.updated_at,
            },
        })
    }

    /// Adds the list of all the media's associations. A clip may have some for every frame.
    pub fn list_associations(
        &self,
        records: &dyn Records,
        media_id: MediaId,
        reply: &mut LongReply,
    ) {
        let renderer = self.clone();
        reply.list(records.each_association_of(media_id), move |records, mut association| {
            association.application_results = records.results_in(association.clone())?;
            renderer.association(records, association).map(Some)
        });
    }
}
