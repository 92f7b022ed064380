//! The ways in for cameras that cannot post: fetching their streams, and FTP.

mod container;
pub mod ftp;
mod http;
mod inbox;
mod key_frames;
mod overload;
mod pace;
mod puller;
mod rounds;
mod rtsp;
mod sources;
mod status;
mod thinning;
mod trigger;
mod wire;

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use self::{inbox::Inbox, puller::Puller, status::Monitor};
pub use self::{
    sources::PictureSource,
    status::{CameraStatus, Mode, State},
};
use crate::{
    analysis::{Live, Planner, Provenance, Workers},
    config::Limits,
    decode::Frame,
    domain::{Camera, Name, Result, Topic},
    ingest::Ingest,
    outputs::RuleStates,
    store::Store,
};

const SILENCE_CHECKED_EVERY: Duration = Duration::from_secs(3);
const REPORT_EVERY: Duration = Duration::from_millis(250);

pub struct Cameras {
    store: Store,
    ingest: Arc<Ingest>,
    planner: Arc<Planner>,
    workers: Arc<Workers>,
    rule_states: Arc<RuleStates>,
    limits: Limits,
    running: Mutex<BTreeMap<Name, Running>>,
    /// Whether the sources' pictures from before the start have been looked up.
    has_recalled: AtomicBool,
    pub ftp: ftp::Counters,
}

struct Running {
    camera: Camera,
    monitor: Arc<Monitor>,
    inbox: Arc<Inbox>,
    _task: Option<AbortOnDropHandle<()>>,
}

impl Cameras {
    pub fn new(
        store: Store,
        ingest: Arc<Ingest>,
        planner: Arc<Planner>,
        workers: Arc<Workers>,
        rule_states: Arc<RuleStates>,
        limits: &Limits,
    ) -> Arc<Self> {
        Arc::new(Self {
            store,
            ingest,
            planner,
            workers,
            rule_states,
            limits: limits.clone(),
            running: Mutex::default(),
            has_recalled: AtomicBool::new(false),
            ftp: ftp::Counters::default(),
        })
    }

    /// Keeps one task for each active camera. At a stop they are dropped wherever they wait.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let mut changes = self.planner.changes();
        let mut round = self.first_round();
        let following = async {
            loop {
                let cameras = self.store.read(|view| view.cameras()).await?;
                self.follow(cameras);
                while time::timeout(REPORT_EVERY, changes.changed()).await.is_err() {
                    self.report_failures();
                    self.share_out(&mut round);
                }
            }
        };
        let outcome = stop.run_until_cancelled(following).await.unwrap_or(Ok(()));
        self.running.lock().clear();
        outcome
    }

    pub async fn watch_for_silence(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        let mut raised = Vec::new();
        while stop.run_until_cancelled(time::sleep(SILENCE_CHECKED_EVERY)).await.is_some() {
            let cameras = self.clone();
            let silent = self.store.read(move |view| cameras.silent_cameras(view)).await?;
            let topics = Vec::from_iter(silent.iter().map(|(topic, _)| topic.clone()));
            for topic in
                std::mem::replace(&mut raised, topics).into_iter().filter(|it| !raised.contains(it))
            {
                self.store.problems().clear(topic);
            }
            silent.into_iter().for_each(|(topic, text)| self.store.problems().raise(topic, text));
        }
        Ok(())
    }

    fn follow(&self, cameras: Vec<Camera>) {
        let mut running = self.running.lock();
        let mut before = std::mem::take(&mut *running);
        for camera in cameras {
            let id = camera.network_camera_id.clone();
            let unchanged = before.remove(&id).filter(|it| it.camera == camera);
            running.insert(id, unchanged.unwrap_or_else(|| self.start(camera)));
        }
        for deleted in before.into_keys() {
            self.store.problems().clear(Topic::Camera(deleted.clone()));
            self.live().forget(&Provenance::NetworkCamera(deleted));
        }
    }

    /// Rules must know at once. A person need not, if the camera is away only briefly.
    fn report_failures(&self) {
        let mut by_subject = BTreeMap::new();
        for (id, Running { camera, monitor, .. }) in &*self.running.lock() {
            let mut problem = None;
            if let Some((span, cause)) = monitor.failure() {
                let text = format!("the camera `{id}` is failing: {cause}");
                by_subject.insert(camera.subject_uid.clone(), text.clone());
                problem = (span >= self.limits.stalled_request).then_some(text);
            }
            self.store.problems().set(Topic::Camera(id.clone()), problem);
        }
        self.rule_states.set_failing_cameras(by_subject);
    }

    fn start(&self, camera: Camera) -> Running {
        let puller = self.puller(&camera);
        let (monitor, inbox) = (puller.monitor.clone(), puller.inbox.clone());
        let task = camera.active.then(|| AbortOnDropHandle::new(tokio::spawn(puller.run())));
        Running { camera, monitor, inbox, _task: task }
    }

    fn puller(&self, camera: &Camera) -> Puller {
        Puller {
            camera: camera.clone(),
            store: self.store.clone(),
            ingest: self.ingest.clone(),
            limits: self.limits.clone(),
            monitor: Arc::new(Monitor::new(camera)),
            inbox: Arc::new(Inbox::new(camera.period())),
        }
    }

    /// Of a camera that was changed a moment ago, this is already the new one's.
    pub fn status(&self, camera: &Camera) -> CameraStatus {
        let running = self.running.lock();
        match running.get(&camera.network_camera_id).filter(|it| it.camera == *camera) {
            Some(it) => it.monitor.status(),
            None => Monitor::new(camera).status(),
        }
    }

    pub fn statuses(&self) -> BTreeMap<Name, CameraStatus> {
        self.running.lock().iter().map(|(id, it)| (id.clone(), it.monitor.status())).collect()
    }

    fn is_thinned(&self, id: &Name) -> bool {
        self.running.lock().get(id).is_some_and(|watched| watched.inbox.is_thinned())
    }

    pub fn live(&self) -> Arc<Live> {
        self.planner.plan().live.clone()
    }

    pub fn latest_frame(&self, id: &Name) -> Option<Arc<Frame>> {
        self.running.lock().get(id)?.monitor.latest_frame()
    }
}
