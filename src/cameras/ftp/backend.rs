//! A session, in the shapes that libunftp asks for.

use std::{
    fmt::Debug,
    path::{Path, PathBuf},
    time::SystemTime,
};

use async_trait::async_trait;
use tokio::io::AsyncRead;
use unftp_core::{
    auth::{AuthenticationError, Authenticator, Credentials, DefaultUser, Principal},
    storage::{self, ErrorKind, Fileinfo, StorageBackend},
};

use super::session::{Sent, Session, plain};
use crate::domain::{Error, Kind};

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
        let password = given.password.as_deref().unwrap_or("");
        self.sign_in(password, given.source_ip)
            .await
            .map_err(|_| AuthenticationError::BadPassword)?;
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
            return Err(self.refuse(&path, Kind::Forbidden.because(cause)).into());
        }
        self.receive(input, &path).await.map_err(|error| self.refuse(&path, error).into())
    }

    async fn rename<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        from: P,
        to: P,
    ) -> Reply<()> {
        Ok(self.rename_sent(from.as_ref(), to.as_ref()).await?)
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
        let entry = |it: Sent| Fileinfo { path: it.path.clone(), metadata: it };
        Ok(self.sent_to(path.as_ref()).await?.into_iter().map(entry).collect())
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
