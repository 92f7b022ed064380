//! One camera's FTP connection. It sees a server on which every folder exists, and on which the
//! files that it sent lately can be measured and renamed.

use std::{
    collections::VecDeque,
    fmt::{self, Debug},
    net::IpAddr,
    path::{Component, Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    time,
};
use unftp_core::{
    auth::{AuthenticationError, Authenticator, Credentials, DefaultUser, Principal},
    storage::{self, ErrorKind, Fileinfo, StorageBackend},
};

use crate::{
    cameras::Cameras,
    config::Config,
    decode::{SNIFF_BYTES, is_text, not_media, sniff},
    domain::{Error, Key, Kind, Media, MediaId, Metadata, Name, Result, Role},
    pipeline::{Arrival, CaptureOrder, UploadLimit},
};

const REMEMBERED_FILES: usize = 1024;
const AFTER_WRONG_KEY: Duration = Duration::from_secs(1);
const CHUNK_BYTES: usize = 128 << 10;

/// Shared by all connections, since a camera may rename on another than it sent on.
pub type Recent = Mutex<VecDeque<Sent>>;

/// A key and an address, since cameras that share a key often share a temporary name too.
type Sender = (Option<Name>, IpAddr);

#[derive(Clone)]
pub struct Sent {
    sender: Sender,
    path: PathBuf,
    size: u64,
    at: SystemTime,
    /// `None` if it was dropped.
    media_id: Option<MediaId>,
}

#[derive(Clone)]
pub struct Session {
    cameras: Arc<Cameras>,
    config: Arc<Config>,
    recent: Arc<Recent>,
    /// The hash of its password, and its address.
    login: Arc<Mutex<Option<(String, IpAddr)>>>,
}

impl Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Session")
    }
}

impl Session {
    pub fn new(cameras: Arc<Cameras>, config: Arc<Config>, recent: Arc<Recent>) -> Self {
        Self { cameras, config, recent, login: Arc::default() }
    }

    pub fn is_signed_in(&self) -> bool {
        self.login.lock().is_some()
    }

    /// FTP sends its password in the clear, so only a camera's key will do.
    async fn admit(&self, (sha256, peer): (String, IpAddr)) -> Result<CaptureOrder> {
        let key = self.cameras.pipeline.store.read(move |view| view.key_with(&sha256)).await?;
        let key = key.filter(|it| it.role == Role::Camera);
        if key.is_none() && !self.config.auth.open_ingest.iter().any(|it| it.contains(peer)) {
            return Err(Kind::Unauthenticated.because(format!("{peer} has no camera key")));
        }
        let (sender, subject) = key.map(|it| (it.name, it.subject_uid)).unzip();
        Ok(CaptureOrder::plain(subject.flatten().unwrap_or_else(|| Name::slug("camera")), sender))
    }

    /// Looked up for each command, so that revoking a key ends a connection that stays open.
    async fn order(&self) -> Result<(CaptureOrder, IpAddr)> {
        let login = self
            .login
            .lock()
            .clone()
            .ok_or_else(|| Kind::Unauthenticated.because("not signed in"))?;
        Ok((self.admit(login.clone()).await?, login.1))
    }

    async fn sender(&self) -> Result<Sender> {
        self.order().await.map(|(order, peer)| (order.sender, peer))
    }

    async fn find(&self, path: &Path) -> Result<Sent> {
        let (sender, path) = (self.sender().await?, plain(path));
        let recent = self.recent.lock();
        let found = recent.iter().find(|it| it.sender == sender && it.path == path).cloned();
        found.ok_or_else(|| Kind::NotFound.because("there is no such file"))
    }

    fn forget(&self, sent: &Sent) {
        self.recent.lock().retain(|it| it.sender != sent.sender || it.path != sent.path);
    }

    fn remember(&self, sent: Sent) {
        self.forget(&sent);
        let mut recent = self.recent.lock();
        recent.push_front(sent);
        recent.truncate(REMEMBERED_FILES);
    }

    async fn receive(&self, mut input: impl AsyncRead + Unpin, path: &Path) -> Result<u64> {
        let ((order, peer), pipeline) = (self.order().await?, &self.cameras.pipeline);
        let mut chunk = self.read(&mut input).await?;
        let head = chunk.slice(..chunk.len().min(SNIFF_BYTES));
        let limit = UploadLimit::Large(self.config.limits.resumable_upload);
        let (mut spool, mut size) = (sniff(&head).map(|_| pipeline.spool(limit)), 0);
        while !chunk.is_empty() {
            size += chunk.len() as u64;
            if let Some(spool) = &mut spool {
                spool.write(chunk).await?;
            }
            chunk = self.read(&mut input).await?;
        }
        let sender = order.sender.clone();
        let media_id = match spool {
            Some(spool) => {
                let metadata = named(Metadata::default(), path);
                let arrival =
                    Arrival { file: spool.finish().await?, metadata, sender: sender.clone() };
                let stored = pipeline.ingest(vec![arrival], Some(order)).await?;
                self.cameras.ftp.lock().files_stored += 1;
                stored.first().map(|it| it.media.media_id)
            }
            None if !is_text(&head) && is_named_as_media(path) => return Err(not_media(&head)),
            None => {
                let mut counters = self.cameras.ftp.lock();
                counters.files_dropped += 1;
                counters.last_dropped = Some(not_media(&head).within(path.display()).message);
                None
            }
        };
        self.remember(Sent {
            sender: (sender, peer),
            path: path.into(),
            size,
            at: SystemTime::now(),
            media_id,
        });
        Ok(size)
    }

    /// Enough to tell a format by, unless the file ends sooner.
    async fn read(&self, input: &mut (impl AsyncRead + Unpin)) -> Result<Bytes> {
        let (mut chunk, patience) =
            (BytesMut::with_capacity(CHUNK_BYTES), self.config.limits.stalled_request);
        let stalled = |_| Kind::Stalled.because(format!("nothing arrived for {patience:?}"));
        while chunk.len() < SNIFF_BYTES
            && time::timeout(patience, input.read_buf(&mut chunk)).await.map_err(stalled)?? > 0
        {
        }
        // A copy, or a sender that trickles would pin a whole buffer for each few bytes.
        Ok(Bytes::copy_from_slice(&chunk))
    }

    /// FTP's replies have no room for a cause, so the log and the status carry it.
    fn refuse(&self, path: &Path, error: Error) -> storage::Error {
        let error = error.within(path.display());
        tracing::warn!("refused a file by FTP: {:?}", error.message);
        let mut counters = self.cameras.ftp.lock();
        counters.files_refused += 1;
        counters.last_error = Some(error.message.clone());
        error.into()
    }
}

/// A path is only ever a label, never a place on this disk.
fn plain(path: &Path) -> PathBuf {
    path.components().fold("/".into(), |mut plain: PathBuf, part| {
        match part {
            Component::Normal(name) => plain.push(name),
            Component::ParentDir => drop(plain.pop()),
            _ => {}
        }
        plain
    })
}

/// Such a file that is not media is damaged, or a later part of one, and must not be confirmed.
fn is_named_as_media(path: &Path) -> bool {
    let endings = ["jpg", "jpeg", "png", "bmp", "mp4", "mov", "mkv", "h264", "h265"];
    path.extension().is_some_and(|it| endings.iter().any(|known| it.eq_ignore_ascii_case(known)))
}

fn named(metadata: Metadata, path: &Path) -> Metadata {
    let text = path.to_string_lossy();
    let filename = text.rsplit(['/', '\\']).next().map(String::from);
    Metadata { filename, media_src: Some(format!("ftp:{text}")), ..metadata }
}

impl From<Error> for storage::Error {
    fn from(error: Error) -> Self {
        Self::from(match error.kind {
            Kind::Unauthenticated | Kind::Forbidden => ErrorKind::PermissionDenied,
            Kind::NotFound => ErrorKind::PermanentFileNotAvailable,
            Kind::TooLarge => ErrorKind::ExceededStorageAllocationError,
            Kind::DiskFull => ErrorKind::InsufficientStorageSpaceError,
            Kind::Stalled => ErrorKind::ConnectionClosed,
            Kind::Unsupported => ErrorKind::PageTypeUnknown,
            Kind::Invalid | Kind::Conflict | Kind::Busy | Kind::Internal => ErrorKind::LocalError,
        })
    }
}

#[async_trait]
impl Authenticator for Session {
    async fn authenticate(
        &self,
        _: &str,
        given: &Credentials,
    ) -> Result<Principal, AuthenticationError> {
        let login = (Key::hash(given.password.as_deref().unwrap_or("").trim()), given.source_ip);
        if let Err(error) = self.admit(login.clone()).await {
            self.cameras.ftp.lock().failed_logins += 1;
            self.cameras.ftp.lock().last_error = Some(error.message);
            time::sleep(AFTER_WRONG_KEY).await;
            return Err(AuthenticationError::BadPassword);
        }
        *self.login.lock() = Some(login);
        Ok(Principal { username: "camera".into() })
    }
}

type Reply<T> = storage::Result<T>;

#[async_trait]
impl StorageBackend<DefaultUser> for Session {
    type Metadata = Sent;

    async fn put<P: AsRef<Path> + Send + Debug, R: AsyncRead + Send + Sync + Unpin + 'static>(
        &self,
        _: &DefaultUser,
        input: R,
        path: P,
        offset: u64,
    ) -> Reply<u64> {
        let path = plain(path.as_ref());
        // Its later part would not look like media, and would be dropped with a confirmation.
        if offset > 0 && !self.find(&path).await.is_ok_and(|it| it.media_id.is_none()) {
            let cause = "a picture or clip cannot be appended to; send it whole";
            return Err(self.refuse(&path, Kind::Forbidden.because(cause)));
        }
        self.receive(input, &path).await.map_err(|error| self.refuse(&path, error))
    }

    async fn rename<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        from: P,
        to: P,
    ) -> Reply<()> {
        let (sent, path) = (self.find(from.as_ref()).await?, plain(to.as_ref()));
        if let Some(media_id) = sent.media_id {
            let path = path.clone();
            let renaming = self.cameras.pipeline.store.write(move |txn| {
                let media = txn.view().require::<Media>(&media_id)?;
                txn.put(Media { metadata: named(media.metadata, &path), ..media })
            });
            renaming.await?;
        }
        self.forget(&sent);
        self.remember(Sent { path, ..sent });
        Ok(())
    }

    async fn metadata<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        path: P,
    ) -> Reply<Sent> {
        Ok(self.find(path.as_ref()).await?)
    }

    async fn list<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        path: P,
    ) -> Reply<Vec<Fileinfo<PathBuf, Sent>>> {
        let (sender, path) = (self.sender().await?, plain(path.as_ref()));
        let is_listed = |it: &&Sent| {
            it.sender == sender && (it.path == path || it.path.parent() == Some(&path))
        };
        let entry = |it: &Sent| Fileinfo { path: it.path.clone(), metadata: it.clone() };
        Ok(self.recent.lock().iter().filter(is_listed).map(entry).collect())
    }

    /// Only the name goes. What was confirmed stays stored.
    async fn del<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, path: P) -> Reply<()> {
        self.forget(&self.find(path.as_ref()).await?);
        Ok(())
    }

    async fn get<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        _: P,
        _: u64,
    ) -> Reply<Box<dyn AsyncRead + Send + Sync + Unpin>> {
        Err(ErrorKind::PermissionDenied.into())
    }

    async fn mkd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Reply<()> {
        Ok(())
    }

    async fn rmd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Reply<()> {
        Ok(())
    }

    async fn cwd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Reply<()> {
        Ok(())
    }
}

impl storage::Metadata for Sent {
    fn len(&self) -> u64 {
        self.size
    }

    fn is_dir(&self) -> bool {
        false
    }

    fn is_file(&self) -> bool {
        true
    }

    fn is_symlink(&self) -> bool {
        false
    }

    fn modified(&self) -> Reply<SystemTime> {
        Ok(self.at)
    }

    fn gid(&self) -> u32 {
        0
    }

    fn uid(&self) -> u32 {
        0
    }
}
