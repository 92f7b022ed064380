//! What one signed-in camera sees: a server on which every folder exists, and on which the files
//! that it sent lately can be measured and renamed.

use std::{
    collections::VecDeque,
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    time,
};

use super::received::Received;
use crate::{
    analysis::rulebook::Occasion,
    cameras::Cameras,
    config::Config,
    decode::{SNIFF_BYTES, not_media},
    domain::{Error, Key, Kind, MediaId, Metadata, Name, Result, Role, is_named_as_media},
    ingest::{Arrival, CaptureOrder, Expected, UploadLimit},
};

const REMEMBERED_FILES: usize = 1024;
const LONGEST_PATH: usize = 1024;
const AFTER_WRONG_KEY: Duration = Duration::from_secs(1);
const FILLED_WITHIN: Duration = Duration::from_secs(2);
const CHUNK_BYTES: usize = 128 << 10;

/// Shared by all connections, since a camera may rename on another than it sent on.
pub type Recent = Mutex<VecDeque<Sent>>;

/// A key and an address, since cameras that share a key often share a temporary name too.
type Sender = (Option<Name>, IpAddr);

#[derive(Clone)]
pub struct Sent {
    sender: Sender,
    pub path: PathBuf,
    pub size: u64,
    pub at: jiff::Timestamp,
    /// `None` if it was dropped.
    pub media_id: Option<MediaId>,
}

pub struct Session {
    cameras: Arc<Cameras>,
    config: Arc<Config>,
    recent: Arc<Recent>,
    /// The hash of its password, and its address.
    login: Option<(String, IpAddr)>,
}

impl Session {
    pub fn new(cameras: Arc<Cameras>, config: Arc<Config>, recent: Arc<Recent>) -> Self {
        Self { cameras, config, recent, login: None }
    }

    pub async fn sign_in(&mut self, password: &str, peer: IpAddr) -> Result<()> {
        let login = (Key::hash(password.trim()), peer);
        if let Err(error) = self.admit(login.clone()).await {
            self.cameras.ftp.lock().failed_logins += 1;
            let error = self.note(error);
            time::sleep(AFTER_WRONG_KEY).await;
            return Err(error);
        }
        self.login = Some(login);
        Ok(())
    }

    pub fn is_signed_in(&self) -> bool {
        self.login.is_some()
    }

    /// FTP sends its password in the clear, so only a camera's key will do.
    async fn admit(&self, (sha256, peer): (String, IpAddr)) -> Result<CaptureOrder> {
        let key = self.cameras.store.read(move |view| view.key_with(&sha256)).await?;
        let key = key.filter(|it| it.role == Role::Camera);
        if key.is_none() && !self.config.auth.is_open_to(peer) {
            return Err(Kind::Unauthenticated.because(format!("{peer} has no camera key")));
        }
        let (sender, subject) = key.map(|it| (it.name, it.subject_uid)).unzip();
        Ok(CaptureOrder::plain(subject.flatten().unwrap_or_else(|| Name::slug("camera")), sender))
    }

    /// Looked up for each command, so that revoking a key ends a connection that stays open.
    async fn order(&self) -> Result<(CaptureOrder, IpAddr)> {
        let login =
            self.login.clone().ok_or_else(|| Kind::Unauthenticated.because("not signed in"))?;
        Ok((self.admit(login.clone()).await?, login.1))
    }

    async fn sender(&self) -> Result<Sender> {
        self.order().await.map(|(order, peer)| (order.sender, peer))
    }

    pub async fn find(&self, path: &Path) -> Result<Sent> {
        let sender = self.sender().await?;
        let recent = self.recent.lock();
        let found = recent.iter().find(|it| it.sender == sender && it.path == path).cloned();
        found.ok_or_else(|| Kind::NotFound.because("there is no such file"))
    }

    /// What it has sent lately to a folder, or under a name.
    pub async fn sent_to(&self, path: &Path) -> Result<Vec<Sent>> {
        let sender = self.sender().await?;
        let is_there =
            |it: &&Sent| it.sender == sender && (it.path == path || it.path.parent() == Some(path));
        Ok(self.recent.lock().iter().filter(is_there).cloned().collect())
    }

    pub async fn rename_sent(&self, from: &Path, path: PathBuf) -> Result<()> {
        let sent = self.find(from).await?;
        if let Some(media_id) = sent.media_id {
            let path = path.clone();
            let rename = move |old: &Metadata| Ok(named(old.clone(), &path));
            self.cameras.ingest.edit_media(media_id, rename).await?;
        }
        self.forget(&sent);
        self.remember(Sent { path, ..sent });
        Ok(())
    }

    pub fn forget(&self, sent: &Sent) {
        self.recent.lock().retain(|it| it.sender != sent.sender || it.path != sent.path);
    }

    fn remember(&self, sent: Sent) {
        self.forget(&sent);
        let mut recent = self.recent.lock();
        recent.push_front(sent);
        recent.truncate(REMEMBERED_FILES);
    }

    /// Succeeds only if the file is stored, or is surely no picture or clip. With `continues`,
    /// it is said to be a later part of the file at `path`.
    pub async fn receive(
        &self,
        input: impl AsyncRead + Unpin,
        path: &Path,
        continues: bool,
    ) -> Result<()> {
        let (order, peer) = self.order().await?;
        if continues && self.find(path).await.is_ok_and(|sent| sent.media_id.is_some()) {
            return Err(
                Kind::Forbidden.because("a picture or clip cannot be appended to; send it whole")
            );
        }
        let expected = self.cameras.ingest.expect_part(&order.subject_uid, Occasion::Sent);
        let sender = (order.sender.clone(), peer);
        let order = CaptureOrder { expected: expected.clone(), ..order };
        let (size, media_id) = match self.store(input, path, order).await {
            Ok(stored) => stored,
            Err(error) => return expected.conclude(Err(error)).await,
        };
        let sent = Sent { sender, path: path.into(), size, at: jiff::Timestamp::now(), media_id };
        self.remember(sent.clone());
        if media_id.is_none() && is_named_as_media(path) {
            tokio::spawn(wait_for_content(self.recent.clone(), sent, expected));
        } else if media_id.is_none() {
            expected.dismiss();
        }
        Ok(())
    }

    /// Returns the file's size, and its first media.
    async fn store(
        &self,
        mut input: impl AsyncRead + Unpin,
        path: &Path,
        order: CaptureOrder,
    ) -> Result<(u64, Option<MediaId>)> {
        let ingest = &self.cameras.ingest;
        let mut chunk = self.read(&mut input).await?;
        let head = chunk.slice(..chunk.len().min(SNIFF_BYTES));
        let mut spool = ingest.spool(UploadLimit::Large(self.config.limits.resumable_upload));
        let mut size = 0;
        while !chunk.is_empty() {
            size += chunk.len() as u64;
            spool.write(chunk).await?;
            chunk = self.read(&mut input).await?;
        }
        let file = spool.finish().await?;
        // A camera sends a refused file again, and its tries are one part.
        let trigger_id =
            file.md5.as_ref().filter(|_| size > 0).map(|md5| format!("{} {md5}", path.display()));
        order.expected.describe(Metadata { trigger_id, ..Metadata::default() });
        let sent = Received { file, head: &head, size, path };

        let sender = order.sender.clone();
        let mut arrivals = Vec::new();
        for file in sent.into_media(ingest, &self.config.limits).await? {
            let metadata = named(Metadata::default(), path);
            arrivals.push(Arrival { file, metadata, sender: sender.clone() });
        }
        let mut media_id = None;
        if arrivals.is_empty() {
            let mut counters = self.cameras.ftp.lock();
            counters.files_dropped += 1;
            counters.last_dropped = Some(not_media(&head).within(path.display()).message);
        } else {
            let stored = ingest.store_all(arrivals, Some(order)).await?;
            self.cameras.ftp.lock().files_stored += 1;
            media_id = stored.first().map(|first| first.media.media_id);
        }
        Ok((size, media_id))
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

    /// Cameras seldom show a reply, so the log and the status carry the cause too.
    pub fn refuse(&self, path: &Path, error: Error) -> Error {
        let error = error.within(path.display());
        tracing::warn!("refused a file by FTP: {:?}", error.message);
        self.cameras.ftp.lock().files_refused += 1;
        self.note(error)
    }

    pub fn note(&self, error: Error) -> Error {
        self.cameras.ftp.lock().last_error = Some(error.message.clone());
        error
    }
}

/// Some cameras create a file before they fill it, or to test the server before they delete it. One
/// that stays without a picture was a part's picture.
async fn wait_for_content(recent: Arc<Recent>, empty: Sent, expected: Expected) {
    time::sleep(FILLED_WITHIN).await;
    if recent.lock().iter().any(|it| it.sender == empty.sender && it.at == empty.at) {
        let cause = Error::invalid("the file holds no picture").within(empty.path.display());
        let _ = expected.conclude::<()>(Err(cause)).await;
    } else {
        expected.dismiss();
    }
}

/// A path is only ever a label, never a place on this disk.
pub fn resolve(folder: &Path, name: &str) -> PathBuf {
    let mut path = if name.starts_with('/') { PathBuf::from("/") } else { folder.into() };
    for part in name.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(path.pop()),
            _ => path.push(part),
        }
    }
    // A camera that enters its folder anew for each file would go deeper for ever.
    while path.as_os_str().len() > LONGEST_PATH && path.components().count() > 2 {
        path = Path::new("/").join(path.components().skip(2).collect::<PathBuf>());
    }
    path
}

fn named(metadata: Metadata, path: &Path) -> Metadata {
    let text = path.to_string_lossy();
    let filename = text.rsplit(['/', '\\']).next().map(String::from);
    Metadata { filename, media_src: Some(format!("ftp:{text}")), ..metadata }
}
