//! Noticing that sled keeps writing though nothing changes.
//!
//! Once half of its file is free, sled moves pages from the end towards the start, so that it can cut
//! the file short. If it has lost track of a segment at the end, that never stops, and wears the disk by
//! over a megabyte a second. Opening it anew makes it count its segments again.

use std::time::SystemTime;

/// Cleaning up after a burst of changes takes fewer looks.
const FIRST_PATIENCE: u32 = 30;

#[derive(Default)]
pub struct Churn {
    modified: Option<SystemTime>,
    restless_looks: u32,
    /// Each doubles the patience, since a large index may have much real cleaning to do.
    reopenings: u32,
}

impl Churn {
    /// Whether sled should be opened anew. `modified` is the time of its file, and `was_changed` says
    /// that it has had a batch of ours lately.
    pub fn look(&mut self, modified: SystemTime, was_changed: bool) -> bool {
        if self.modified.replace(modified) == Some(modified) {
            (self.restless_looks, self.reopenings) = (0, 0);
        } else if !was_changed {
            self.restless_looks += 1;
        }
        let is_due = self.restless_looks >= FIRST_PATIENCE << self.reopenings.min(10);
        if is_due {
            (self.restless_looks, self.reopenings) = (0, self.reopenings + 1);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The looks, of 250, at which it reopens.
    fn reopenings(modified: impl Fn(u64) -> u64, was_changed: bool) -> Vec<u64> {
        let mut churn = Churn::default();
        let time = |look| SystemTime::UNIX_EPOCH + Duration::from_secs(modified(look));
        (1..=250).filter(|look| churn.look(time(*look), was_changed)).collect()
    }

    #[test]
    fn only_unbroken_writing_of_its_own_leads_to_ever_rarer_reopenings() {
        assert_eq!(reopenings(|look| look, false), [30, 90, 210]);
        assert!(reopenings(|look| look, true).is_empty());
        assert!(reopenings(|look| look - look / 20, false).is_empty());
    }
}
