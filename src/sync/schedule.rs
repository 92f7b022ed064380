//! When to be connected.

use std::time::Duration;

use tokio::{
    sync::Notify,
    time::{self, Instant},
};

use crate::{config, domain::Window};

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub struct Schedule {
    interval: Option<Duration>,
    windows: Vec<Window>,
    last_round: Option<Instant>,
    forced: bool,
}

impl Schedule {
    pub fn new(settings: &config::Sync) -> Self {
        Self {
            interval: settings.interval,
            windows: settings.windows.clone(),
            last_round: None,
            forced: false,
        }
    }

    pub fn force(&mut self) {
        self.forced = true;
    }

    pub async fn until_due(&mut self, forced: &Notify) {
        while !self.is_due() {
            self.forced = time::timeout(LOOK_EVERY, forced.notified()).await.is_ok();
        }
    }

    pub fn is_due(&self) -> bool {
        let interval_over = self
            .interval
            .zip(self.last_round)
            .is_none_or(|(interval, last)| last.elapsed() >= interval);
        let in_window = || {
            self.windows
                .iter()
                .any(|window| window.opened_on(jiff::ZonedDateTime::now().datetime()).is_some())
        };
        self.forced || interval_over && (self.windows.is_empty() || in_window())
    }

    /// The backlog has gone out.
    pub fn round_done(&mut self) {
        (self.forced, self.last_round) = (false, Some(Instant::now()));
    }
}

pub fn longest_pause(settings: &config::Sync) -> Option<Duration> {
    let until_a_window = (!settings.windows.is_empty()).then_some(Duration::from_hours(24));
    [settings.interval, until_a_window].into_iter().flatten().reduce(Duration::saturating_add)
}
