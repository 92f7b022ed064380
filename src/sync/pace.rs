//! How fast to send, and how much at a time.

use std::time::Duration;

use tokio::time::Instant;

use crate::config;

/// Spaces messages out to keep under the rate caps.
pub struct Pace {
    bytes_per_second: f64,
    messages_per_second: f64,
    pub next_at: Instant,
}

impl Pace {
    pub fn new(settings: &config::Sync) -> Self {
        Self {
            bytes_per_second: settings.max_bytes_per_second.map_or(f64::INFINITY, |it| it.0 as f64),
            messages_per_second: settings
                .max_messages_per_second
                .map_or(f64::INFINITY, |it| it.get().into()),
            next_at: Instant::now(),
        }
    }

    pub fn spent(&mut self, bytes: usize) {
        let seconds =
            f64::max(bytes as f64 / self.bytes_per_second, 1.0 / self.messages_per_second);
        self.next_at = self.next_at.max(Instant::now()) + Duration::from_secs_f64(seconds);
    }
}

/// A broker may drop a message that it finds too large, or hang up on it, and say nothing. So
/// when the same place fails again and again, messages are halved.
pub struct PayloadLimit {
    configured: usize,
    current: usize,
    /// Where sending last failed, and how often in a row.
    strikes: ((u64, u64), u8),
    reduced_at: Instant,
}

impl PayloadLimit {
    const STRIKES: u8 = 3;
    /// A bad line looks the same, so the full size is tried again now and then.
    const RETRY_AFTER: Duration = Duration::from_hours(1);

    pub fn new(settings: &config::Sync) -> Self {
        // One message must not be more than a second's worth.
        let capped = settings
            .max_bytes_per_second
            .map_or(u64::MAX, |it| it.0.max(config::Sync::SMALLEST_PAYLOAD));
        let configured = settings.max_payload.0.min(capped) as usize;
        Self {
            configured,
            current: configured,
            strikes: Default::default(),
            reduced_at: Instant::now(),
        }
    }

    pub fn get(&mut self) -> usize {
        if self.reduced_at.elapsed() > Self::RETRY_AFTER {
            self.current = self.configured;
        }
        self.current
    }

    /// Notes a failure at `place`, and says so if messages are smaller from now on.
    pub fn strike(&mut self, place: (u64, u64)) -> Option<String> {
        self.strikes =
            (place, if self.strikes.0 == place { self.strikes.1.saturating_add(1) } else { 1 });
        let (tried, halved) =
            (self.current, (self.current / 2).max(config::Sync::SMALLEST_PAYLOAD as usize));
        (self.strikes.1 >= Self::STRIKES && halved < tried).then(|| {
            (self.current, self.reduced_at) = (halved, Instant::now());
            format!("messages of up to {tried} bytes seem too large for the broker; sending {halved} at most (sync.max_payload)")
        })
    }
}
