//! The threads that decode and infer.
//!
//! Ordinary jobs run first come, first served, and none is longer than one picture. Background work
//! keeps only a few in the queue at a time, so it neither starves a waiting call nor is starved by many.
//!
//! A trigger's jobs have threads of their own, so they start at once. While they run, that many fewer
//! ordinary jobs are started.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

use crate::{
    domain::{Error, Name, Result},
    infer::Threads,
};

/// A session for all cores costs memory, which a mere lull in a steady load is not worth.
const LONE_JOBS: usize = 8;
/// Frames that nobody looks at are decoded in jobs of this length, so other work never waits long.
pub const TIME_SLICE: Duration = Duration::from_millis(15);

#[derive(Clone, Debug, PartialEq)]
pub enum Priority {
    Ordinary,
    /// Ordinary, except while a trigger waits for this camera's next frame.
    Stream(Name),
    Trigger,
}

pub struct Pool(Arc<Scheduler>);

struct Scheduler {
    workers: usize,
    state: Mutex<Queues>,
    wake_worker: Condvar,
    wake_trigger_thread: Condvar,
}

#[derive(Default)]
struct Queues {
    ordinary: VecDeque<Task>,
    urgent: VecDeque<Task>,
    /// Once for each trigger that waits for it.
    awaited_cameras: Vec<Name>,
    running: usize,
    finished: usize,
    /// How many jobs in a row have found the pool idle.
    lone_jobs: usize,
    time_worked: Duration,
    is_closed: bool,
}

struct Task {
    priority: Priority,
    /// Returns what tells the caller, which is done once the pool's counts are up to date.
    work: Box<dyn FnOnce(Threads) -> Box<dyn FnOnce()> + Send>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Activity {
    pub is_idle: bool,
    pub finished_jobs: usize,
}

/// For as long as this lives, a camera's stream has a trigger's priority.
pub struct AwaitedCamera<'a> {
    pool: &'a Pool,
    camera: Name,
}

impl Pool {
    pub fn start(workers: usize) -> Result<Self> {
        let pool = Self::without_threads(workers);
        for _ in 0..workers {
            pool.spawn("worker", Scheduler::serve_ordinary)?;
            pool.spawn("trigger", Scheduler::serve_urgent)?;
        }
        Ok(pool)
    }

    /// One thread that gets a core only while nothing else wants it.
    pub fn on_spare_time() -> Result<Self> {
        let pool = Self::without_threads(1);
        pool.spawn("spare-time", |scheduler| {
            #[expect(unsafe_code, reason = "no crate in use sets a thread's scheduling policy")]
            // SAFETY: it reads one live struct. If it fails, the thread just keeps its usual priority.
            unsafe {
                libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed());
            }
            scheduler.serve_ordinary()
        })?;
        Ok(pool)
    }

    fn without_threads(workers: usize) -> Self {
        Self(Arc::new(Scheduler {
            workers,
            state: Mutex::default(),
            wake_worker: Condvar::new(),
            wake_trigger_thread: Condvar::new(),
        }))
    }

    fn spawn(&self, name: &str, serve: fn(&Scheduler)) -> Result<()> {
        let scheduler = self.0.clone();
        thread::Builder::new().name(name.into()).spawn(move || serve(&scheduler))?;
        Ok(())
    }

    pub fn workers(&self) -> usize {
        self.0.workers
    }

    pub fn activity(&self) -> Activity {
        let state = self.0.state.lock();
        Activity { is_idle: state.is_idle(), finished_jobs: state.finished }
    }

    /// By all its threads together. Time in which another process had the core counts too.
    pub fn time_worked(&self) -> Duration {
        self.0.state.lock().time_worked
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(Threads) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run_as(Priority::Ordinary, work).await
    }

    /// `work` is told how many threads a model may use.
    pub async fn run_as<T: Send + 'static>(
        &self,
        priority: Priority,
        work: impl FnOnce(Threads) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        let work = move |threads| -> Box<dyn FnOnce()> {
            if reply.is_closed() {
                return Box::new(|| ());
            }
            let result = catch_unwind(AssertUnwindSafe(|| work(threads)));
            let result = result.unwrap_or_else(|_| Err(Error::internal("a worker panicked")));
            Box::new(move || drop(reply.send(result)))
        };
        self.enqueue(Task { priority, work: Box::new(work) });
        outcome.await.map_err(|_| Error::internal("the workers have stopped"))?
    }

    fn enqueue(&self, task: Task) {
        let mut state = self.0.state.lock();
        state.lone_jobs = if state.is_idle() { state.lone_jobs + 1 } else { 0 };
        if state.is_urgent(&task.priority) {
            state.urgent.push_back(task);
            self.0.wake_trigger_thread.notify_one();
        } else {
            state.ordinary.push_back(task);
            self.0.wake_worker.notify_one();
        }
    }

    /// The stream's job that is in the queue already moves up too.
    pub fn await_camera(&self, camera: &Name) -> AwaitedCamera<'_> {
        let state = &mut *self.0.state.lock();
        state.awaited_cameras.push(camera.clone());
        for task in std::mem::take(&mut state.ordinary) {
            if state.is_urgent(&task.priority) {
                state.urgent.push_back(task);
                self.0.wake_trigger_thread.notify_one();
            } else {
                state.ordinary.push_back(task);
            }
        }
        AwaitedCamera { pool: self, camera: camera.clone() }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.0.state.lock().is_closed = true;
        self.0.wake_worker.notify_all();
        self.0.wake_trigger_thread.notify_all();
    }
}

impl Drop for AwaitedCamera<'_> {
    fn drop(&mut self) {
        let awaited = &mut self.pool.0.state.lock().awaited_cameras;
        if let Some(place) = awaited.iter().position(|camera| *camera == self.camera) {
            awaited.swap_remove(place);
        }
    }
}

impl Queues {
    fn is_idle(&self) -> bool {
        self.running == 0 && self.ordinary.is_empty() && self.urgent.is_empty()
    }

    fn is_urgent(&self, priority: &Priority) -> bool {
        match priority {
            Priority::Ordinary => false,
            Priority::Stream(camera) => self.awaited_cameras.contains(camera),
            Priority::Trigger => true,
        }
    }
}

impl Scheduler {
    fn serve_ordinary(&self) {
        let mut state = self.state.lock();
        while !state.is_closed {
            let has_free_core = state.running + state.urgent.len() < self.workers;
            match state.ordinary.pop_front_if(|_| has_free_core) {
                Some(task) => self.work_on(task, &mut state),
                None => self.wake_worker.wait(&mut state),
            }
        }
    }

    fn serve_urgent(&self) {
        let mut state = self.state.lock();
        while !state.is_closed {
            let Some(task) = state.urgent.pop_front() else {
                self.wake_trigger_thread.wait(&mut state);
                continue;
            };
            self.work_on(task, &mut state);
            if !state.ordinary.is_empty() {
                self.wake_worker.notify_one();
            }
        }
    }

    fn work_on(&self, task: Task, state: &mut MutexGuard<Queues>) {
        let threads = if state.lone_jobs > LONE_JOBS { Threads::All } else { Threads::One };
        state.running += 1;
        let started = Instant::now();
        let answer = MutexGuard::unlocked(state, || (task.work)(threads));
        state.running -= 1;
        state.finished += 1;
        state.time_worked += started.elapsed();
        MutexGuard::unlocked(state, answer);
    }
}

#[cfg(test)]
mod tests {
    use std::{pin::Pin, sync::mpsc};

    use futures_util::FutureExt;

    use super::*;

    type Queued<'a> = Pin<Box<dyn Future<Output = Result<()>> + 'a>>;

    fn queue<'a>(
        pool: &'a Pool,
        priority: Priority,
        work: impl FnOnce() + Send + 'static,
    ) -> Queued<'a> {
        let mut job = Box::pin(pool.run_as(priority, |_| {
            work();
            Ok(())
        }));
        match job.as_mut().now_or_never() {
            Some(outcome) => Box::pin(async { outcome }),
            None => job,
        }
    }

    #[tokio::test]
    async fn a_trigger_and_the_camera_that_it_waits_for_pass_a_worker_that_is_held_up() {
        let pool = Pool::start(1).unwrap();
        let (release, held_up) = mpsc::channel::<()>();
        let (has_begun, begun) = mpsc::channel();
        let long = queue(&pool, Priority::Ordinary, move || {
            has_begun.send(()).unwrap();
            held_up.recv().unwrap();
        });
        begun.recv().unwrap();
        let (log, order) = mpsc::channel();
        let note = |name: &'static str, priority| {
            let log = log.clone();
            queue(&pool, priority, move || log.send(name).unwrap())
        };
        let stream = |camera: &str| Priority::Stream(camera.parse().unwrap());
        let upload = note("upload", Priority::Ordinary);
        let (dock, belt) = (note("dock", stream("dock")), note("belt", stream("belt")));

        let awaited = pool.await_camera(&"belt".parse().unwrap());
        belt.await.unwrap();
        drop(awaited);
        let later = note("belt again", stream("belt"));
        note("trigger", Priority::Trigger).await.unwrap();
        release.send(()).unwrap();
        for job in [long, upload, dock, later] {
            job.await.unwrap();
        }
        let order: Vec<_> = order.try_iter().collect();
        assert_eq!(order, ["belt", "trigger", "upload", "dock", "belt again"]);
    }
}
