//! Plain data and the rules about it. Nothing here touches a disk, a socket or the clock.

mod answer;
mod app_data;
mod application;
mod application_edit;
mod application_result;
mod association;
mod batch;
mod camera;
mod capture;
mod cluster;
mod declaration;
mod definition;
mod desired;
mod error;
mod event;
mod example;
mod feedback;
mod gateway;
mod geometry;
mod id;
mod key;
mod labeling;
pub mod lenient;
pub mod manifest;
pub mod masking;
mod media;
mod name;
mod occurrence;
mod part;
mod reference_edge;
mod registry;
mod removal;
pub mod report;
mod rule;
mod rule_edit;
mod rule_memory;
mod schedule;
mod segments;
mod shape;
pub mod stored_json;
mod subject;
pub mod text;
mod time;
mod topic;
mod training;
mod trigger;
mod upload;
mod webhook;

pub use answer::{Answer, AnswerKind, Statement};
pub use app_data::{AppData, AppDataType, Pixel, ScoredBox};
pub use application::{Application, ApplicationType};
pub use application_edit::ApplicationEdit;
pub use application_result::ApplicationResult;
pub use association::{
    Assertion, Association, AssociationId, Author, Consensus, Detection, DetectionRef, Lineage,
    Probability,
};
pub use batch::{Batch, BatchItem, BatchItemRef, BatchStatus};
pub use camera::{Camera, CameraEdit, Fingerprint, Keep, Transport};
pub use capture::{Arrived, Capture, CaptureRef, CaptureState};
pub use cluster::{
    Algorithm, Cluster, ClusterRun, Crop, DimensionReduction, Group, Linkage, Outcome, Parent,
};
pub use declaration::Declaration;
pub use definition::{Definition, DefinitionId, DefinitionKind};
pub use desired::{DesiredModel, DesiredState};
pub use error::{Error, Kind, Result};
pub use event::{Change, Entity, Event, EventLine, Record, RecordId, Seq};
pub use example::{Annotation, Example, Task};
pub use feedback::{Feedback, FeedbackRequest, Proposal, Reason, ReviewRef, Ruling};
pub use gateway::{
    Command, Gateway, History, Holders, Need, PendingRequest, Position, Refusal, Run, Setting,
    Shipment, Stuck,
};
pub use geometry::{Corners, Focus, FrameRange, Rect, Size, WHOLE, overlap};
pub use id::{BatchId, CaptureId, DetectionId, Id, MediaId, OccurrenceId, RunId};
pub use key::{Key, Role};
pub use labeling::{Answered, Labeling, Suggestion};
pub use manifest::Manifest;
pub use media::{
    Clip, Format, FramePlace, Media, Metadata, Probe, SearchField, SetAssignment, is_named_as_media,
};
pub use name::Name;
pub use occurrence::{
    Direction, Fault, JudgedBy, Occurrence, OccurrenceRef, PartLabel, Quarter, QuarterId,
    RuleTotals, Totals, Verdict,
};
pub use part::HeldPart;
pub use reference_edge::{ReferenceEdge, Side};
pub use registry::{ModelFile, ModelVersion, RegisteredModel};
pub use removal::{Confirmed, Expiry, Loss, LossKind, Losses, Tombstone};
pub use rule::{Condition, Crossing, Inspection, Requirement, Rule, RuleType, Zone};
pub use rule_edit::RuleEdit;
pub use rule_memory::{RuleMemory, RuleMemoryId, Sequence, StatedTime};
pub use schedule::{Day, Schedule, Window, time_zone};
pub use segments::{Sampling, Segment, Timeline};
pub use shape::{Anchor, Line, Point, Polygon};
pub use subject::{Subject, SubjectEdit, SubjectKind};
pub use time::{Moment, Timestamp};
pub use topic::{SyncTopic, Topic};
pub use training::Training;
pub use trigger::{Trigger, TriggerSettings, TriggerStatus};
pub use upload::Upload;
pub use webhook::{Webhook, WebhookRef};
