//! The last hour of uploads and stored frames, minute by minute and by sender, for the console's charts.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use crate::domain::{Media, MediaId, Name, Timestamp};

const MINUTES: usize = 60;

#[derive(Clone, Copy, Default, Serialize, ToSchema)]
pub struct Minute {
    uploads: u64,
    /// The time that those took to answer, added up.
    seconds: f64,
    /// Frames of network cameras that were stored.
    frames: u64,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct Sender {
    /// Its key's name, or null for devices with no key.
    name: Option<Name>,
    uploads: u64,
    last_media_id: MediaId,
    last_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
pub struct ActivityBody {
    /// Oldest first; the last is still running.
    minutes: Vec<Minute>,
    /// Since the daemon started.
    senders: Vec<Sender>,
}

pub struct Activity(Mutex<Recent>);

struct Recent {
    minute_began: Instant,
    minutes: VecDeque<Minute>,
    senders: BTreeMap<Option<Name>, Sender>,
}

impl Default for Activity {
    fn default() -> Self {
        Self(Mutex::new(Recent {
            minute_began: Instant::now(),
            minutes: vec![Minute::default(); MINUTES].into(),
            senders: BTreeMap::new(),
        }))
    }
}

impl Recent {
    fn catch_up(&mut self) {
        let passed = self.minute_began.elapsed().as_secs() / 60;
        self.minute_began += Duration::from_secs(passed * 60);
        self.minutes.extend(std::iter::repeat_n(Minute::default(), MINUTES.min(passed as usize)));
        self.minutes.drain(..self.minutes.len() - MINUTES);
    }
}

impl Activity {
    /// The time taken counts from when the media's first bytes arrived.
    pub fn note(&self, media: &Media, now: Timestamp) {
        let mut recent = self.0.lock();
        recent.catch_up();
        let minute = &mut recent.minutes[MINUTES - 1];
        minute.uploads += 1;
        minute.seconds += now.since(media.created_at).as_secs_f64();
        let name = media.uploaded_by_user.clone();
        let uploads = recent.senders.get(&name).map_or(0, |sender| sender.uploads) + 1;
        recent.senders.insert(
            name.clone(),
            Sender { name, uploads, last_media_id: media.media_id, last_at: now },
        );
    }

    pub fn note_frame(&self) {
        let mut recent = self.0.lock();
        recent.catch_up();
        recent.minutes[MINUTES - 1].frames += 1;
    }

    pub fn report(&self) -> ActivityBody {
        let mut recent = self.0.lock();
        recent.catch_up();
        ActivityBody {
            minutes: recent.minutes.iter().copied().collect(),
            senders: recent.senders.values().cloned().collect(),
        }
    }
}
