//! A stored picture or clip.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Id, MediaId, Name, Size, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Media {
    pub media_id: MediaId,
    /// Set on a tenant only, as in every record that has it.
    pub gateway_id: Option<Name>,
    pub created_at: Timestamp,
    pub media_format: Format,
    pub size: u64,
    pub md5: String,
    pub image_width: u32,
    pub image_height: u32,
    pub clip: Option<Clip>,
    pub set_assignment: SetAssignment,
    pub uploaded_by_user: Option<Name>,
    pub metadata: Metadata,
    /// The record outlived its file, which was lost or made way for newer media.
    pub bytes_dropped: bool,
    /// Set by each edit, so that the later of two copies can be told.
    #[serde(default)]
    pub revision: Option<Id>,
    /// Its camera: the first source that it was sent to. It never changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input_subject: Option<Name>,
}

impl Media {
    /// The longest sides, in pixels, of the smaller copies that can be asked for.
    pub const RESIZES: [u32; 3] = [454, 750, 1334];

    pub fn dimensions(&self) -> Size {
        Size::new(self.image_width, self.image_height)
    }

    /// What its sender said, or else when it arrived.
    pub fn taken_at(&self) -> Timestamp {
        self.metadata.media_timestamp.unwrap_or(self.created_at)
    }

    /// When a frame was taken, if the media begins at `start`. Without that, it ended as it arrived.
    pub fn time_of(&self, frame: Option<FramePlace>, start: Option<Timestamp>) -> Timestamp {
        let duration = self.clip.map_or(0.0, |clip| clip.duration);
        let start = start.unwrap_or(self.created_at.plus(-duration));
        start.plus(frame.map_or(0.0, |frame| frame.seconds))
    }

    pub fn searchable(&self, field: SearchField) -> Option<&str> {
        match field {
            SearchField::Md5 => Some(&self.md5),
            SearchField::Filename => self.metadata.filename.as_deref(),
            SearchField::ExternalMediaId => self.metadata.external_media_id.as_deref(),
            SearchField::DomainUnit => self.metadata.domain_unit.as_deref(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SearchField {
    Md5,
    Filename,
    ExternalMediaId,
    DomainUnit,
}

impl SearchField {
    pub const ALL: [Self; 4] = [Self::Md5, Self::Filename, Self::ExternalMediaId, Self::DomainUnit];
}

/// What the sender said about the media.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Metadata {
    pub filename: Option<String>,
    /// When it was taken. In a request, also RFC 3339.
    pub media_timestamp: Option<Timestamp>,
    pub force_set: Option<SetAssignment>,
    pub meta_tags: Vec<String>,
    pub custom_data: Option<Value>,
    pub external_media_id: Option<String>,
    /// The thing pictured, such as a serial number. All its media goes to one set.
    pub domain_unit: Option<String>,
    pub trigger_id: Option<String>,
    pub sequence_ix: Option<u32>,
    pub network_camera_id: Option<String>,
    pub media_src: Option<String>,
    pub source_url: Option<String>,
    pub preview_url: Option<String>,
    pub original_url: Option<String>,
    pub original_landing_url: Option<String>,
    pub license: Option<String>,
    pub author: Option<String>,
    pub author_profile_url: Option<String>,
    pub title: Option<String>,
}

impl Metadata {
    /// Whether a field is one of ours, whose text is kept as it is: a `preview_url` may well be a
    /// picture in base64.
    pub fn is_field_of_a_request(name: &str) -> bool {
        let own = serde_aux::serde_introspection::serde_introspect::<Self>();
        own.contains(&name) || ["focus", "app_data", "comment", "capture_tag"].contains(&name)
    }

    /// One unit in five goes to validation. The hash is part of the stored format: a unit must
    /// fall on the same side in every release and on every gateway.
    pub fn set_assignment(&self, md5: &str) -> SetAssignment {
        let unit = self.domain_unit.as_deref().unwrap_or(md5);
        self.force_set.unwrap_or(match crc32fast::hash(unit.as_bytes()) % 5 {
            0 => SetAssignment::Validation,
            _ => SetAssignment::Training,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum SetAssignment {
    Training,
    Validation,
}

/// What a file turned out to hold.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub format: Format,
    /// Upright, whichever way the pixels are stored.
    pub dimensions: Size,
    pub clip: Option<Clip>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Clip {
    pub fps: f64,
    pub num_frames: u32,
    /// Seconds.
    pub duration: f64,
}

/// Where a frame lies in its clip.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FramePlace {
    pub number: u32,
    /// From the clip's start, by the frame's own timestamp.
    pub seconds: f64,
}

impl FramePlace {
    /// `times` has each frame's seconds. A frame beyond them has those of the last.
    pub fn among(times: &[f64], number: u32) -> Self {
        Self { number, seconds: *times.get(number as usize).or(times.last()).unwrap_or(&0.0) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Format {
    Jpeg,
    Png,
    Bmp,
    Mp4,
    Mov,
    Mkv,
    H264,
    H265,
    Mjpeg,
    Tiff,
    Webp,
    Pgm,
    Ppm,
    Avi,
    Flv,
    /// MPEG's transport stream.
    Ts,
    /// MPEG's program stream.
    Mpg,
    /// Dahua's recordings.
    Dav,
}

impl Format {
    pub fn is_clip(self) -> bool {
        self.content_type().starts_with("video/")
    }

    pub fn extension(self) -> &'static str {
        self.extension_and_type().0
    }

    pub fn content_type(self) -> &'static str {
        self.extension_and_type().1
    }

    fn extension_and_type(self) -> (&'static str, &'static str) {
        match self {
            Self::Jpeg => ("jpg", "image/jpeg"),
            Self::Png => ("png", "image/png"),
            Self::Bmp => ("bmp", "image/bmp"),
            Self::Mp4 => ("mp4", "video/mp4"),
            Self::Mov => ("mov", "video/quicktime"),
            Self::Mkv => ("mkv", "video/x-matroska"),
            Self::H264 => ("h264", "video/h264"),
            Self::H265 => ("h265", "video/h265"),
            Self::Mjpeg => ("mjpeg", "video/x-motion-jpeg"),
            Self::Tiff => ("tif", "image/tiff"),
            Self::Webp => ("webp", "image/webp"),
            Self::Pgm => ("pgm", "image/x-portable-graymap"),
            Self::Ppm => ("ppm", "image/x-portable-pixmap"),
            Self::Avi => ("avi", "video/x-msvideo"),
            Self::Flv => ("flv", "video/x-flv"),
            Self::Ts => ("ts", "video/mp2t"),
            Self::Mpg => ("mpg", "video/mpeg"),
            Self::Dav => ("dav", "video/x-dav"),
        }
    }
}

/// Only its bytes tell what a file is. Its name tells what it was meant to be.
pub fn is_named_as_media(path: &Path) -> bool {
    const ENDINGS: [&str; 14] = [
        "jpg", "jpeg", "png", "bmp", "tif", "tiff", "mp4", "mov", "mkv", "avi", "ts", "h264",
        "h265", "dav",
    ];
    let ending = path.extension().unwrap_or_default();
    ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known))
}
