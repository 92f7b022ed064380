//! Topics and messages. Fields may be added to these; none may change or go.

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use crate::domain::{
    Change, Error, Id, MediaId, Name, Position, RecordId, Result, Run, Seq, stored_json,
};

/// Raise this when a tenant learns to keep something that it used to pass over, such as a new field.
/// It then has each gateway send everything again.
pub const VERSION: u32 = 5;
/// The first version that knows of rules.
pub const RULES_VERSION: u32 = 3;
/// An end that speaks less is told to upgrade. Messages of camgate 0.1.0 name no version.
pub const OLDEST_VERSION: u32 = 2;

pub const STATUS: &str = "status";
pub const EVENTS: &str = "up/events";
pub const MEDIA: &str = "up/media";
pub const MODEL_REQUEST: &str = "up/model";
pub const MODEL: &str = "down/model";
pub const COMPARE: &str = "down/compare";
pub const COMPARED: &str = "up/compared";
pub const ACK: &str = "down/ack";
pub const STATE: &str = "down/state";
pub const COMMAND: &str = "down/command";

#[derive(Clone)]
pub struct Topics(String);

impl Topics {
    /// `gateway` is an id, or `+` in a subscription.
    pub fn of(tenant: &Name, gateway: &str) -> Self {
        Self(format!("camgate/v1/{tenant}/{gateway}/"))
    }

    pub fn named(&self, leaf: &str) -> String {
        format!("{}{leaf}", self.0)
    }

    /// The gateway and the leaf.
    pub fn split(topic: &str) -> Option<(Name, &str)> {
        let mut levels = topic.splitn(5, '/').skip(3);
        Some((levels.next()?.parse().ok()?, levels.next()?))
    }
}

/// Changes whenever the gateway connects or goes back. The tenant echoes it, so that many
/// requests to mend one gap cause one resend.
pub type Pass = u32;

/// What an `up/events` message covers. Events in the range that it does not hold are private to
/// the gateway, or were superseded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Range {
    pub store_id: String,
    pub pass: Pass,
    /// The run that wrote this range, and the one that wrote the event before it.
    pub run: Run,
    pub previous_run: Run,
    pub first_seq: Seq,
    pub last_seq: Seq,
    #[serde(default)]
    pub protocol: u32,
    /// The store's first id, which it keeps through restores and repairs.
    #[serde(rename = "family")]
    pub first_store_id: Option<String>,
    /// The events through this one were written before a restore, a repair or a rename, so the
    /// tenant may have later versions of their records.
    #[serde(default)]
    pub copied_through: Seq,
}

#[derive(Debug, Deserialize)]
struct Contents {
    events: Vec<Box<RawValue>>,
    #[serde(default)]
    notes: Vec<Box<RawValue>>,
    piece: Option<Piece>,
}

#[derive(Debug)]
pub struct Events {
    pub range: Range,
    /// With the notes. They are read one by one, so that a bad one does not spoil the rest.
    pub events: Vec<Box<RawValue>>,
    pub piece: Option<Piece>,
}

impl Events {
    pub fn decode(payload: &[u8]) -> Result<Self> {
        let range = decode::<Range>(payload)?;
        let Contents { mut events, notes, piece } = decode(payload)?;
        events.extend(notes);
        let sound =
            range.first_seq > 0 && range.first_seq <= range.last_seq && range.last_seq < 1 << 53;
        if !sound
            || range.store_id.parse::<Name>().is_err()
            || piece.as_ref().is_some_and(|it| it.index >= it.count)
        {
            return Err(Error::invalid("its range is impossible"));
        }
        Ok(Self { range, events, piece })
    }
}

/// Part of one event that is too large for a message.
#[derive(Debug, Serialize, Deserialize)]
pub struct Piece {
    pub index: usize,
    pub count: usize,
    /// Base64 of a slice of the event's JSON.
    pub data: String,
}

/// The first line of an `up/media` message. The bytes follow it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChunkHeader {
    pub store_id: String,
    pub pass: Pass,
    pub media_id: MediaId,
    /// The media's record is among the events through this one.
    pub after_seq: Seq,
    pub offset: u64,
    pub size: u64,
    pub sha256: String,
}

pub const CHUNKS_PER_STRETCH: usize = 4;

/// Asks for the next stretch of a model's file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ModelRequest {
    pub sha256: Name,
    pub offset: u64,
    pub max_payload: usize,
}

/// The first line of a `down/model` message. The bytes follow it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ModelChunk {
    pub sha256: Name,
    pub offset: u64,
    /// Nothing more comes until it is asked for.
    pub ends_stretch: bool,
}

/// Splits a binary message into its line of JSON and its bytes.
pub fn decode_chunk<T: DeserializeOwned>(mut payload: Bytes) -> Result<(T, Bytes)> {
    let end =
        memchr::memchr(b'\n', &payload).ok_or_else(|| Error::invalid("it has no header line"))?;
    Ok((decode(&payload.split_to(end + 1))?, payload))
}

/// The part of `status` that the tenant acts on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub pass: Pass,
    pub sent_seq: Seq,
    /// The files through this place in the queue have been sent.
    pub files_mark: Option<Id>,
    /// The newest revision of the desired state that was applied or refused.
    pub state_seen: u64,
    pub command_done: u64,
    #[serde(default)]
    pub protocol: u32,
    #[serde(rename = "family")]
    pub first_store_id: Option<String>,
    /// This start of the daemon, by which two gateways with one id are told apart.
    pub run: Option<Run>,
    /// The next status comes within this time.
    pub keep_alive_seconds: Option<u64>,
    /// The event with which it last applied anything from the tenant.
    #[serde(default)]
    pub state_seq: Option<Seq>,
    /// What it has now. After its restore, the tenant also has what was made since the backup.
    #[serde(default)]
    pub application_ids: Vec<Name>,
    #[serde(default)]
    pub rule_ids: Vec<Name>,
    /// With `interval` or `windows`, how long it may stay away.
    #[serde(default)]
    pub longest_pause_seconds: Option<u64>,
    /// What the gateway finds wrong with its sync.
    #[serde(default)]
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ack {
    pub store_id: String,
    /// Of the last message seen.
    pub pass: Pass,
    /// Every event through this one is stored durably.
    pub through_seq: Seq,
    pub run: Run,
    /// Asks for everything from here again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resend_from: Option<Seq>,
    /// These are stored whole.
    #[serde(default)]
    pub files: Vec<MediaId>,
    /// How much of one file is here, when its chunks did not continue that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partial: Option<Partial>,
    /// Echoes a status. A file before this mark that has not been confirmed was lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub files_mark: Option<Id>,
    #[serde(default)]
    pub protocol: u32,
    /// How far it has come, when it confirms less because it could not take some event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub received: Option<Position>,
    /// These files came and could not be kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub refused_files: Vec<MediaId>,
    /// The events say that these were confirmed, and they are not here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lacks_files: Vec<MediaId>,
    /// What the tenant finds wrong with this gateway's sync.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub problems: Vec<String>,
}

/// Where the tenant differs from what a gateway's events say. It is sent until that is settled.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Compare {
    pub store_id: String,
    /// What has changed on the gateway after this event is not judged yet.
    pub through_seq: Seq,
    pub lacks_records: Vec<MediaId>,
    pub lacks_files: Vec<MediaId>,
    /// Later versions and deletions of records that the gateway sent an old copy of.
    pub corrections: Vec<Change>,
}

/// The answer to [`Compare`]. What is lacking and not `gone` is on its way.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Compared {
    pub gone: Vec<MediaId>,
    pub corrected: Vec<RecordId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial {
    pub media_id: MediaId,
    pub offset: u64,
}

pub fn decode<T: DeserializeOwned>(payload: &[u8]) -> Result<T> {
    stored_json::read(payload)
}

pub fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(message).map_err(Error::internal)
}
