//! Whether a run that has the workers to itself should use every core.
//!
//! Its threads wait for each other at every layer. If another program or another virtual machine holds
//! up one of them, a single thread is faster. Only the clock can tell.

use std::time::Duration;

/// One run in this many goes the way that was slower, to see whether it still is.
const TRIAL_EVERY: u32 = 20;
/// The share of the newest run in an average.
const NEWEST_SHARE: f64 = 0.3;

/// One thread per run gives the most pictures a second; all of them can give one picture sooner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threads {
    One,
    All,
}

/// How long one model's lone runs have taken lately, in seconds for each pixel of input.
#[derive(Default)]
pub struct Timings {
    with_one: f64,
    with_all: f64,
    runs: u32,
    last: Option<Threads>,
}

impl Timings {
    pub fn choose(&mut self) -> Threads {
        self.runs = (self.runs + 1) % TRIAL_EVERY;
        let is_trial = self.runs == 0;
        let all_are_faster = self.with_all <= self.with_one;
        if all_are_faster != is_trial { Threads::All } else { Threads::One }
    }

    pub fn note(&mut self, threads: Threads, time: Duration, pixels: u64) {
        let newest = time.as_secs_f64() / pixels as f64;
        let average = match threads {
            Threads::One => &mut self.with_one,
            Threads::All => &mut self.with_all,
        };
        if self.last.replace(threads) == Some(threads) {
            *average += (newest - *average) * NEWEST_SHARE;
        } else {
            // What was known of this way is old by now.
            *average = newest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 100 runs use all threads, if one thread takes 10 ms.
    fn runs_with_all(timings: &mut Timings, milliseconds_with_all: &[u64]) -> usize {
        let mut with_all = milliseconds_with_all.iter().cycle();
        let mut count = 0;
        for _ in 0..100 {
            let threads = timings.choose();
            let milliseconds = if threads == Threads::All { *with_all.next().unwrap() } else { 10 };
            timings.note(threads, Duration::from_millis(milliseconds), 1000);
            count += usize::from(threads == Threads::All);
        }
        count
    }

    #[test]
    fn all_threads_are_used_only_while_they_are_faster() {
        let mut timings = Timings::default();
        assert!(runs_with_all(&mut timings, &[7]) >= 94);
        assert!(runs_with_all(&mut timings, &[14]) <= 8);
        assert!(runs_with_all(&mut timings, &[8, 25]) <= 12);
        assert!(runs_with_all(&mut timings, &[7]) >= 75);
    }
}
