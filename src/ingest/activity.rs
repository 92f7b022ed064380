//! The last hour of uploads and stored frames, minute by minute and by sender, for the console's charts.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    domain::{Media, MediaId, Name, Result, Timestamp},
    store::{Query, View},
};

const MINUTES: usize = 60;

#[derive(Clone, Copy, Default, Serialize, ToSchema)]
pub struct Minute {
    uploads: u64,
    /// The time that those took to answer, added up. It is not known from before the start.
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
    /// Until what was stored before then has been counted.
    started: Option<Instant>,
}

impl Default for Activity {
    fn default() -> Self {
        Self(Mutex::new(Recent {
            minute_began: Instant::now(),
            minutes: vec![Minute::default(); MINUTES].into(),
            senders: BTreeMap::new(),
            started: Some(Instant::now()),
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

    pub fn report(&self, view: &View, now: Timestamp) -> Result<ActivityBody> {
        let started = self.0.lock().started.take();
        if let Some(started) = started {
            self.recall(view, now.plus(-started.elapsed().as_secs_f64()), now)?;
        }
        let mut recent = self.0.lock();
        recent.catch_up();
        Ok(ActivityBody {
            minutes: recent.minutes.iter().copied().collect(),
            senders: recent.senders.values().cloned().collect(),
        })
    }

    /// Counts the last hour's media from before the start.
    fn recall(&self, view: &View, started_at: Timestamp, now: Timestamp) -> Result<()> {
        let start = now.plus(-60.0 * MINUTES as f64);
        let mut next = Some(Query { start, end: started_at, ..Query::first(1000) });
        while let Some(query) = next {
            let page = view.media(query)?;
            let mut recent = self.0.lock();
            recent.catch_up();
            for media in page.items {
                let before_this_minute =
                    now.since(media.created_at).saturating_sub(recent.minute_began.elapsed());
                let minutes_ago = (before_this_minute.as_secs_f64() / 60.0).ceil() as usize;
                let minute = &mut recent.minutes[(MINUTES - 1).saturating_sub(minutes_ago)];
                let is_frame =
                    media.uploaded_by_user.is_none() && media.metadata.network_camera_id.is_some();
                *(if is_frame { &mut minute.frames } else { &mut minute.uploads }) += 1;
            }
            next = page.next.map(|after| Query { after: Some(after), ..query });
        }
        Ok(())
    }
}
