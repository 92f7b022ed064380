//! Between a camera's socket and the workers. The socket is always read at once, so no delay
//! builds up, and what is no longer needed for the newest frame is dropped undecoded.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time,
};

use super::{
    pace::Pace,
    thinning::{KeyFrame, Stretch, Thinning},
};
use crate::{
    decode::{CodedFrame, Coding, Frame},
    ingest::Packets,
};

/// More than half a minute of a 1080p stream. Beyond it, decoding begins anew.
const MOST_BYTES: usize = 32 << 20;
/// A resting stream that sends nothing for this long may never send its next key frame.
const LONGEST_SILENCE_AT_REST: Duration = Duration::from_secs(2);

pub struct Inbox {
    period: Duration,
    waiting: Mutex<Waiting>,
    ready: Notify,
    /// Wakes a camera that waits between two snapshots.
    asked: Notify,
}

struct Waiting {
    backlog: Option<Backlog>,
    /// At the start of a connection, and after a loss or an overflow, nothing else can be decoded.
    needs_key: bool,
    bytes: usize,
    next_due: Instant,
    due_frames: u64,
    next_number: u64,
    requests: Vec<Request>,
    /// No picture is on its way, so the next one is taken after this moment.
    is_between_snapshots: bool,
    /// `None` for snapshots, of which each is fetched anew.
    pace: Option<Pace>,
    thinning: Thinning,
    /// While the stream is thinned, its newest key frame that was due.
    key_frame: Option<KeyFrame>,
}

pub enum Work {
    Newest(Backlog),
    /// It is decoded by itself, so the backlog after it begins with it again.
    KeyFrame(KeyFrame),
    /// The frames that were due in a rest which has ended. The backlog goes on from the last of them.
    Unseen(Stretch),
}

/// Somebody waits for a frame from this packet on.
struct Request {
    first_number: u64,
    reply: oneshot::Sender<Arc<Frame>>,
}

/// All that must be decoded to reach the newest frame.
pub struct Backlog {
    pub packets: Packets,
    pub follows_gap: bool,
    /// When the last packet did.
    pub arrived: Instant,
}

impl Backlog {
    fn empty(coding: Coding, first_number: u64, follows_gap: bool) -> Self {
        let packets = Packets { coding, queue: VecDeque::new(), first_number };
        Self { packets, follows_gap, arrived: Instant::now() }
    }

    /// `queue` is what came after the last frame that was due in the rest.
    fn go_on_after_rest(&mut self, queue: VecDeque<CodedFrame>, next_number: u64) {
        self.packets.first_number = next_number - queue.len() as u64;
        self.packets.queue = queue;
        self.follows_gap = false;
    }
}

impl Waiting {
    /// Begins a new backlog, if decoding can begin with this packet.
    fn resynchronise(&mut self, coding: Coding, is_key: bool) {
        // An H.264 stream may have no key frames; the decoder finds a place to begin by itself.
        let can_begin = is_key || self.needs_key && coding == Coding::H264;
        if !can_begin {
            return;
        }
        let is_behind = |it: &Backlog| it.follows_gap || !it.packets.queue.is_empty();
        let follows_gap = self.needs_key || self.backlog.as_ref().is_some_and(is_behind);
        self.backlog = Some(Backlog::empty(coding, self.next_number, follows_gap));
        (self.bytes, self.needs_key) = (0, false);
        if !is_key {
            self.thinning.end();
        }
    }

    /// Returns `false` if the packet cannot be decoded, for lack of those before it.
    fn buffer(&mut self, packet: &CodedFrame, now: Instant) -> bool {
        self.needs_key |= self.bytes > MOST_BYTES;
        let Some(backlog) = self.backlog.as_mut().filter(|_| !self.needs_key) else { return false };
        self.bytes += packet.bytes.len();
        self.next_number += 1;
        backlog.packets.queue.push_back(packet.clone());
        backlog.arrived = now;
        true
    }

    /// Returns whether a frame that arrives `now` is due to be analysed.
    fn note_if_due(&mut self, now: Instant, period: Duration) -> bool {
        if now < self.next_due {
            return false;
        }
        // Half a period of slack lets frames that come unevenly keep the rate on average.
        self.next_due = (self.next_due + period).max(now + period / 2);
        self.due_frames += 1;
        true
    }

    /// Sets a key frame aside in key-frame-only mode, and mends the backlog when that mode ends.
    fn thin(
        &mut self,
        coding: Coding,
        packet: &CodedFrame,
        is_key: bool,
        is_due: bool,
        now: Instant,
    ) {
        let Some(backlog) = &mut self.backlog else { return };
        if !is_key {
            if let Some(queue) = self.thinning.note_other(coding, packet, is_due, now) {
                backlog.go_on_after_rest(queue, self.next_number);
            }
        } else if let Some(key_frame) = self.thinning.note_key(coding, packet, now) {
            backlog.follows_gap = true;
            if self.due_frames > 0 {
                self.key_frame = Some(key_frame);
            }
        }
    }

    fn may_have_work(&self) -> bool {
        !self.thinning.is_on() || self.key_frame.is_some() || !self.requests.is_empty()
    }
}

impl Inbox {
    pub fn new(period: Duration) -> Self {
        let waiting = Waiting {
            backlog: None,
            needs_key: true,
            bytes: 0,
            next_due: Instant::now(),
            due_frames: 0,
            next_number: 0,
            requests: Vec::new(),
            is_between_snapshots: false,
            pace: Some(Pace::default()),
            thinning: Thinning::default(),
            key_frame: None,
        };
        Self { period, waiting: Mutex::new(waiting), ready: Notify::new(), asked: Notify::new() }
    }

    /// Returns whether the packet is of any use.
    pub fn push(&self, coding: Coding, packet: CodedFrame, is_key: bool) -> bool {
        let (waiting, now) = (&mut *self.waiting.lock(), Instant::now());
        if let Some(pace) = &mut waiting.pace {
            pace.note_frame(now);
        }
        waiting.resynchronise(coding, is_key);
        if !waiting.buffer(&packet, now) {
            return false;
        }
        let is_due = waiting.note_if_due(now, self.period);
        waiting.thin(coding, &packet, is_key, is_due, now);
        if waiting.may_have_work() {
            self.ready.notify_one();
        }
        true
    }

    /// Packets have been lost, or the connection has.
    pub fn cut(&self) {
        self.waiting.lock().needs_key = true;
    }

    /// Whether the stream could do with its key frames alone.
    pub fn can_thin(&self) -> bool {
        self.waiting.lock().thinning.is_possible()
    }

    pub fn is_thinned(&self) -> bool {
        self.waiting.lock().thinning.is_on()
    }

    pub fn hold_back(&self, is_held_back: bool) {
        self.waiting.lock().thinning.is_held_back = is_held_back;
    }

    /// While this is set, an overload does not hold the camera back.
    pub fn watch_closely(&self, is_wanted: bool) {
        self.waiting.lock().thinning.watch_closely(is_wanted);
    }

    pub fn allow_rest(&self, wants_rest: bool) {
        self.waiting.lock().thinning.wants_rest = wants_rest;
    }

    /// Until the next connection.
    pub fn give_up_thinning(&self) {
        self.waiting.lock().thinning.has_failed = true;
    }

    pub fn next_due(&self) -> Instant {
        self.waiting.lock().next_due
    }

    /// Waits between two snapshots, until this time or until somebody asks for a frame.
    pub async fn idle_until(&self, until: Instant) {
        let asked = self.asked.notified();
        {
            let waiting = &mut *self.waiting.lock();
            waiting.pace = None;
            waiting.requests.retain(|request| !request.reply.is_closed());
            if waiting.requests.iter().any(|request| request.first_number >= waiting.next_number) {
                return;
            }
            waiting.is_between_snapshots = true;
        }
        let _ = time::timeout_at(until.into(), asked).await;
        self.waiting.lock().is_between_snapshots = false;
    }

    /// Asks for a frame that is taken after this moment. None comes if the connection fails first, or
    /// if it has stalled lately, since old frames may then be on their way.
    pub fn ask(&self) -> oneshot::Receiver<Arc<Frame>> {
        let (reply, receiver) = oneshot::channel();
        let waiting = &mut *self.waiting.lock();
        if waiting.pace.as_ref().is_some_and(|pace| pace.may_be_behind(Instant::now())) {
            return receiver;
        }
        // The next packet may be on its way already.
        let first_number = waiting.next_number + u64::from(!waiting.is_between_snapshots);
        waiting.requests.retain(|request| !request.reply.is_closed());
        waiting.requests.push(Request { first_number, reply });
        self.asked.notify_waiters();
        receiver
    }

    /// Gives the frame of packet `number` to all for whom it is new enough.
    pub fn answer(&self, frame: &Arc<Frame>, number: u64) {
        let requests = &mut self.waiting.lock().requests;
        for request in requests.extract_if(.., |request| request.first_number <= number) {
            let _ = request.reply.send(frame.clone());
        }
    }

    /// Refuses all requests.
    pub fn note_disconnection(&self) {
        let waiting = &mut *self.waiting.lock();
        waiting.requests.clear();
        waiting.pace = Some(Pace::default());
        waiting.thinning.note_disconnection();
        self.ready.notify_one();
    }

    /// Waits for a frame that is due or asked for, or with `any` for any. Also returns how many were due.
    pub async fn take(&self, any: bool) -> (Work, u64) {
        loop {
            if let Some(taken) = self.try_take(any) {
                return taken;
            }
            if time::timeout(LONGEST_SILENCE_AT_REST / 2, self.ready.notified()).await.is_err() {
                self.end_rest_if_silent(Instant::now());
            }
        }
    }

    fn end_rest_if_silent(&self, now: Instant) {
        let Waiting { backlog, thinning, next_number, .. } = &mut *self.waiting.lock();
        if let Some(backlog) = backlog
            && thinning.wants_rest
            && now - backlog.arrived >= LONGEST_SILENCE_AT_REST
            && let Some(queue) = thinning.end()
        {
            backlog.go_on_after_rest(queue, *next_number);
        }
    }

    fn try_take(&self, any: bool) -> Option<(Work, u64)> {
        let waiting = &mut *self.waiting.lock();
        // It comes first, since decoding it makes the decoder forget all that it has been given.
        if let Some(key_frame) = waiting.key_frame.take() {
            return Some((Work::KeyFrame(key_frame), std::mem::take(&mut waiting.due_frames)));
        }
        if let Some(unseen) = waiting.thinning.unseen.take() {
            waiting.due_frames = waiting.due_frames.saturating_sub(unseen.pieces.len() as u64);
            return Some((Work::Unseen(unseen), 0));
        }
        let is_thinned = waiting.thinning.is_on();
        let is_asked_for = waiting.requests.iter().any(|it| it.first_number < waiting.next_number);
        let is_wanted = is_asked_for || !is_thinned && (any || waiting.due_frames > 0);
        let backlog =
            waiting.backlog.as_mut().filter(|it| is_wanted && !it.packets.queue.is_empty())?;
        let emptied = Backlog::empty(backlog.packets.coding, waiting.next_number, false);
        waiting.bytes = 0;
        let due_frames = if is_thinned { 0 } else { std::mem::take(&mut waiting.due_frames) };
        Some((Work::Newest(std::mem::replace(backlog, emptied)), due_frames))
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    fn push_all(inbox: &Inbox, packets: &'static str) {
        for packet in packets.split(' ') {
            inbox.push(Coding::H265, Bytes::from(packet).into(), packet.starts_with('K'));
        }
    }

    #[test]
    fn a_resting_stream_that_falls_silent_hands_over_the_frames_that_it_passed_over() {
        let inbox = Inbox::new(Duration::ZERO);
        inbox.allow_rest(true);
        push_all(&inbox, "K1 K2 a b");
        assert!(matches!(inbox.try_take(false), Some((Work::KeyFrame(_), _))));
        inbox.end_rest_if_silent(Instant::now() - LONGEST_SILENCE_AT_REST);
        assert!(inbox.try_take(false).is_none());
        inbox.end_rest_if_silent(Instant::now() + LONGEST_SILENCE_AT_REST);
        let Some((Work::Unseen(unseen), _)) = inbox.try_take(false) else { panic!() };
        assert_eq!(unseen.pieces.len(), 2);
    }

    #[test]
    fn only_what_the_newest_frame_needs_is_kept_and_the_rest_is_counted() {
        let inbox = Inbox::new(Duration::ZERO);
        push_all(&inbox, "a b");
        assert!(inbox.try_take(true).is_none());
        for (pushed, kept, follows_gap, due) in
            [("K1 c K2 d e", "K2 d e", true, 5), ("f g", "f g", false, 2), ("K3", "K3", false, 1)]
        {
            push_all(&inbox, pushed);
            let Some((Work::Newest(backlog), due_frames)) = inbox.try_take(false) else { panic!() };
            assert!(backlog.packets.queue.iter().map(|packet| &packet.bytes).eq(kept.split(' ')));
            assert_eq!((backlog.follows_gap, due_frames), (follows_gap, due));
        }
    }
}
