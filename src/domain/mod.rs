//! Plain data and the rules about it. Nothing here touches a disk, a socket or the clock.

mod app_data;
mod application;
mod application_edit;
mod association;
mod capture;
mod error;
mod event;
mod gateway;
mod geometry;
mod id;
mod key;
pub mod lenient;
mod media;
mod name;
mod segments;
mod subject;
pub mod text;
mod time;
mod upload;

pub use app_data::{AppData, AppDataType, ScoredBox};
pub use application::{Application, ApplicationType};
pub use application_edit::ApplicationEdit;
pub use association::{
    Assertion, Association, AssociationId, Author, Consensus, Detection, DetectionRef, Probability,
};
pub use capture::{Capture, CaptureRef, CaptureState};
pub use error::{Error, Kind, Result};
pub use event::{Change, Entity, Event, EventLine, Record, RecordId, Seq};
pub use gateway::{Command, DesiredState, Gateway, Position, Run, Setting, Shipment};
pub use geometry::{Focus, FrameRange, Rect, Size};
pub use id::{CaptureId, DetectionId, Id, MediaId};
pub use key::{Key, Role};
pub use media::{Clip, Format, Media, Metadata, Probe, SearchField, SetAssignment};
pub use name::Name;
pub use segments::{Sampling, Segment, Timeline};
pub use subject::{Subject, SubjectEdit};
pub use time::{Moment, Timestamp};
pub use upload::Upload;
