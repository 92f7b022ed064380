//! Media bytes in S3 or a shared folder, under `<tenant>/<gateway>/<media id>.<extension>`.

use std::{ops::Range, path::Path, sync::Arc};

use object_store::{
    ObjectStore, ObjectStoreExt, aws::AmazonS3Builder, buffered::BufWriter, local::LocalFileSystem,
};
use tokio::io::AsyncWriteExt;

use crate::domain::{Error, Media, ModelFile, Name, Result};

pub struct Objects {
    store: Arc<dyn ObjectStore>,
    prefix: String,
}

impl Objects {
    /// S3 takes its keys, region and endpoint from the usual `AWS_*` variables.
    pub fn open(location: &str, tenant: &Name) -> Result<Self> {
        let (store, prefix): (Arc<dyn ObjectStore>, _) = match location.split_once("://") {
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                (Arc::new(AmazonS3Builder::from_env().with_bucket_name(bucket).build()?), prefix)
            }
            Some(_) => {
                return Err(Error::invalid("write \"s3://bucket/prefix\" or the path of a folder"));
            }
            None => {
                std::fs::create_dir_all(location)?;
                (Arc::new(LocalFileSystem::new_with_prefix(location)?.with_fsync(true)), "")
            }
        };
        Ok(Self {
            store,
            prefix: format!("{}/{tenant}", prefix.trim_matches('/')).trim_start_matches('/').into(),
        })
    }

    /// Returns the object's key.
    pub async fn put(&self, media: &Media, file: &Path) -> Result<String> {
        let gateway = media.gateway_id.as_deref().unwrap_or_default();
        let key = format!(
            "{}/{gateway}/{}.{}",
            self.prefix,
            media.media_id,
            media.media_format.extension()
        );
        self.upload(&key, file).await.map(|()| key)
    }

    pub async fn put_model(&self, model: &ModelFile, file: &Path) -> Result<()> {
        let key = self.model_key(model);
        if self.store.head(&key.as_str().into()).await.is_ok() {
            Ok(())
        } else {
            self.upload(&key, file).await
        }
    }

    pub async fn model_bytes(&self, model: &ModelFile, span: Range<u64>) -> Result<Vec<u8>> {
        Ok(self.store.get_range(&self.model_key(model).into(), span).await?.into())
    }

    /// No gateway's id can begin with a dot.
    fn model_key(&self, model: &ModelFile) -> String {
        format!("{}/.models/{}", self.prefix, model.name())
    }

    async fn upload(&self, key: &str, file: &Path) -> Result<()> {
        let mut object = BufWriter::new(self.store.clone(), key.into()).with_max_concurrency(2);
        tokio::io::copy(&mut tokio::fs::File::open(file).await?, &mut object).await?;
        Ok(object.shutdown().await?)
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        match self.store.delete(&key.into()).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self::internal(format!("object storage: {error}"))
    }
}
