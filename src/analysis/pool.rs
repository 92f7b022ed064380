//! The threads that decode and infer.
//!
//! Jobs run first come, first served, and none is longer than one picture. Background work keeps
//! only a few in the queue at a time, so it neither starves a waiting call nor is starved by many.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::{
    domain::{Error, Result},
    infer::Threads,
};

const QUEUED_JOBS: usize = 256;
/// A session for all cores costs memory, which a mere lull in a steady load is not worth.
const LONE_JOBS: usize = 8;
/// Frames that nobody looks at are decoded in jobs of this length, so other work never waits long.
pub const TURN: Duration = Duration::from_millis(15);

type Job = Box<dyn FnOnce(&Load) + Send>;

pub struct Pool {
    jobs: mpsc::Sender<Job>,
    load: Arc<Load>,
    pub workers: usize,
}

#[derive(Default)]
pub struct Load {
    /// Jobs that are queued or running.
    open: AtomicUsize,
    finished: AtomicUsize,
    /// How many jobs in a row have found the pool idle.
    lone: AtomicUsize,
    microseconds_worked: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Activity {
    pub is_idle: bool,
    pub finished_jobs: usize,
}

impl Load {
    pub fn threads(&self) -> Threads {
        if self.lone.load(Ordering::Relaxed) > LONE_JOBS { Threads::All } else { Threads::One }
    }
}

impl Pool {
    pub fn start(workers: usize) -> Result<Self> {
        Self::with(workers, "worker", || ())
    }

    /// One thread that gets a core only while nothing else wants it.
    pub fn on_spare_time() -> Result<Self> {
        #[expect(unsafe_code, reason = "no crate in use sets a thread's scheduling policy")]
        // SAFETY: it reads one live struct. If it fails, the thread just keeps its usual priority.
        Self::with(1, "spare-time", || unsafe {
            libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed());
        })
    }

    fn with(workers: usize, name: &str, prepare: fn()) -> Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>(QUEUED_JOBS);
        let queue = Arc::new(Mutex::new(queue));
        let load = Arc::new(Load::default());
        for _ in 0..workers {
            let (queue, load) = (queue.clone(), load.clone());
            thread::Builder::new().name(name.into()).spawn(move || {
                prepare();
                let next = || queue.lock().blocking_recv();
                while let Some(job) = next() {
                    let started = Instant::now();
                    job(&load);
                    let worked = started.elapsed().as_micros() as u64;
                    load.microseconds_worked.fetch_add(worked, Ordering::Relaxed);
                }
            })?;
        }
        Ok(Self { jobs, load, workers })
    }

    pub fn activity(&self) -> Activity {
        Activity {
            is_idle: self.load.open.load(Ordering::Relaxed) == 0,
            finished_jobs: self.load.finished.load(Ordering::Relaxed),
        }
    }

    /// By all its threads together. Time in which another process had the core counts too.
    pub fn time_worked(&self) -> Duration {
        Duration::from_micros(self.load.microseconds_worked.load(Ordering::Relaxed))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Load) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        let place =
            self.jobs.reserve().await.map_err(|_| Error::internal("the workers have stopped"))?;
        let was_idle = self.load.open.fetch_add(1, Ordering::Relaxed) == 0;
        if was_idle {
            self.load.lone.fetch_add(1, Ordering::Relaxed);
        } else {
            self.load.lone.store(0, Ordering::Relaxed);
        }
        place.send(Box::new(move |load| {
            // A job whose caller has gone is skipped. A panic drops `reply`, which tells the caller.
            let result = if reply.is_closed() {
                None
            } else {
                catch_unwind(AssertUnwindSafe(|| work(load))).ok()
            };
            load.open.fetch_sub(1, Ordering::Relaxed);
            load.finished.fetch_add(1, Ordering::Relaxed);
            if let Some(result) = result {
                let _ = reply.send(result);
            }
        }));
        outcome.await.map_err(|_| Error::internal("a worker panicked"))?
    }
}
