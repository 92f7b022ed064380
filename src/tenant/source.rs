//! Where the reading routes find records and files.

use std::path::{Path, PathBuf};
#[cfg(feature = "fleet")]
use std::sync::Arc;

#[cfg(feature = "fleet")]
use super::fleet::Library;
use crate::{
    domain::{Entity, Media, Result},
    store::{Incoming, Records, Store},
};

#[derive(Clone)]
pub enum RecordSource {
    /// Of a gateway, or of a tenant with the embedded store.
    Own(Store),
    #[cfg(feature = "fleet")]
    Fleet(Arc<Library>),
}

/// The bytes of some media, on this machine.
pub struct LocalFile {
    path: PathBuf,
    /// A copy that was fetched for one request is removed with this.
    _copy: Option<Incoming>,
}

impl LocalFile {
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl RecordSource {
    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&dyn Records) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        match self {
            Self::Own(store) => store.read(|view| query(view)).await,
            #[cfg(feature = "fleet")]
            Self::Fleet(library) => library.read(query).await,
        }
    }

    /// [`Self::read`] for threads that may block.
    pub fn read_blocking<T>(&self, query: impl FnOnce(&dyn Records) -> Result<T>) -> Result<T> {
        match self {
            Self::Own(store) => query(&store.view()),
            #[cfg(feature = "fleet")]
            Self::Fleet(library) => query(&library.reader()),
        }
    }

    pub async fn require<T>(&self, id: T::Id) -> Result<T>
    where
        T: Entity<Id: Clone + std::fmt::Display + Send + 'static> + Send + 'static,
    {
        self.read(move |records| records.require(&id)).await
    }

    pub async fn file_of(&self, media: &Media) -> Result<LocalFile> {
        match self {
            Self::Own(store) => Ok(LocalFile { path: store.file_of(media).await?, _copy: None }),
            #[cfg(feature = "fleet")]
            Self::Fleet(library) => {
                let copy = library.copy_of(media).await?;
                Ok(LocalFile { path: copy.path().into(), _copy: Some(copy) })
            }
        }
    }

    pub fn is_own(&self) -> bool {
        matches!(self, Self::Own(_))
    }
}
