//! Media bytes in S3 or a shared folder, under `<tenant>/<gateway>/<media id>.<extension>`.

use std::{ops::Range, path::Path, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use object_store::{
    GetOptions, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    buffered::BufWriter,
    local::LocalFileSystem,
};
use parking_lot::Mutex;
use tokio::{
    io::AsyncWriteExt,
    time::{self, Instant},
};

use crate::domain::{Error, Media, ModelFile, Name, Result};

/// A call gets this long, and a second more for each `SLOWEST_BYTES_PER_SECOND` that it moves.
const PATIENCE: Duration = Duration::from_secs(10);
const SLOWEST_BYTES_PER_SECOND: u64 = 250_000;
const LONGEST_REST: Duration = Duration::from_mins(1);
/// A failure that nothing repeats or disproves stops being a problem after this long.
const REMEMBERED: Duration = Duration::from_mins(10);

pub struct Objects {
    store: Arc<dyn ObjectStore>,
    prefix: String,
    /// Of the last transfer, if it failed.
    failure: Mutex<Option<Failure>>,
}

struct Failure {
    error: Error,
    rest_until: Instant,
}

impl Objects {
    pub fn open(location: &str, tenant: &Name) -> Result<Self> {
        let (store, prefix): (Arc<dyn ObjectStore>, _) = match location.split_once("://") {
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                (Arc::new(open_bucket(bucket)?), prefix)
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
            failure: Mutex::default(),
        })
    }

    /// `suffix` goes before the extension.
    pub fn media_key(&self, media: &Media, suffix: &str) -> String {
        let gateway = media.gateway_id.as_deref().unwrap_or_default();
        let extension = media.media_format.extension();
        format!("{}/{gateway}/{}{suffix}.{extension}", self.prefix, media.media_id)
    }

    pub async fn put(&self, key: &str, path: &Path) -> Result<()> {
        let mut file = tokio::fs::File::open(path).await?;
        let size = file.metadata().await?.len();
        let upload = async {
            let mut object = BufWriter::new(self.store.clone(), key.into()).with_max_concurrency(2);
            tokio::io::copy(&mut file, &mut object).await?;
            object.shutdown().await
        };
        self.transfer(size, upload).await
    }

    /// `None` if there is no such object.
    pub async fn read(
        &self,
        key: &str,
        span: Range<u64>,
    ) -> Result<Option<BoxStream<'static, Result<Bytes>>>> {
        let asking = async {
            let options = GetOptions::new().with_range(Some(span));
            match self.store.get_opts(&key.into(), options).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                outcome => outcome.map(Some),
            }
        };
        let found = within_time(0, asking).await?;
        Ok(found.map(|object| object.into_stream().err_into().boxed()))
    }

    pub async fn put_model(&self, model: &ModelFile, file: &Path) -> Result<()> {
        let key = self.model_key(model);
        if within_time(0, self.store.head(&key.as_str().into())).await.is_ok() {
            return Ok(());
        }
        self.put(&key, file).await
    }

    pub async fn model_bytes(&self, model: &ModelFile, span: Range<u64>) -> Result<Vec<u8>> {
        let key = self.model_key(model).into();
        let size = span.end.saturating_sub(span.start);
        Ok(self.transfer(size, self.store.get_range(&key, span)).await?.into())
    }

    /// No gateway's id can begin with a dot.
    fn model_key(&self, model: &ModelFile) -> String {
        format!("{}/.models/{}", self.prefix, model.name())
    }

    pub async fn exists(&self, key: &str) -> Result<bool> {
        let asking = async {
            match self.store.head(&key.into()).await {
                Err(object_store::Error::NotFound { .. }) => Ok(false),
                outcome => outcome.map(|_| true),
            }
        };
        within_time(0, asking).await
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        let deleting = async {
            match self.store.delete(&key.into()).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                outcome => outcome,
            }
        };
        within_time(0, deleting).await
    }

    pub fn problem(&self) -> Option<String> {
        match &*self.failure.lock() {
            Some(failure) if failure.rest_until.elapsed() < REMEMBERED => {
                Some(format!("files cannot be stored or read: {}", failure.error))
            }
            _ => None,
        }
    }

    /// Events wait behind a transfer. So once one has failed, the next ones fail at once for five
    /// times as long as it took, which leaves most of the time to events.
    async fn transfer<T>(
        &self,
        bytes: u64,
        call: impl Future<Output = Result<T, impl ToString>>,
    ) -> Result<T> {
        let started = Instant::now();
        if let Some(failure) = &*self.failure.lock()
            && started < failure.rest_until
        {
            return Err(failure.error.clone());
        }
        let outcome = within_time(bytes, call).await;
        *self.failure.lock() = match &outcome {
            Ok(_) => None,
            Err(error) => {
                let rest = (started.elapsed() * 5).min(LONGEST_REST);
                Some(Failure { error: error.clone(), rest_until: Instant::now() + rest })
            }
        };
        outcome
    }
}

async fn within_time<T>(
    bytes: u64,
    call: impl Future<Output = Result<T, impl ToString>>,
) -> Result<T> {
    let limit = PATIENCE + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND);
    match time::timeout(limit, call).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(error)) => Err(Error::internal(error.to_string()).within("object storage")),
        Err(_) => Err(Error::internal("object storage does not answer")),
    }
}

/// S3 takes its keys, region and endpoint from the usual `AWS_*` variables.
fn open_bucket(bucket: &str) -> Result<AmazonS3> {
    let builder = AmazonS3Builder::from_env();
    if !names_credentials(&builder) {
        return Err(Error::invalid(
            "S3 needs keys: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or for the role of \
             an EC2 instance set AWS_METADATA_ENDPOINT=http://169.254.169.254",
        ));
    }
    // The default is to retry for three minutes. Whatever fails here is tried again later anyway.
    let retry = RetryConfig { max_retries: 2, retry_timeout: PATIENCE, ..RetryConfig::default() };
    Ok(builder.with_bucket_name(bucket).with_retry(retry).build()?)
}

/// With none of these sources, object_store would ask EC2's metadata address, which nobody named.
fn names_credentials(builder: &AmazonS3Builder) -> bool {
    use AmazonS3ConfigKey as Key;
    let has = |key| builder.get_config_value(&key).is_some();
    let is_anonymous = builder.get_config_value(&Key::SkipSignature).is_some_and(|value| {
        ["1", "true", "on", "yes", "y"].contains(&value.to_ascii_lowercase().as_str())
    });
    is_anonymous
        || has(Key::AccessKeyId)
        || (has(Key::WebIdentityTokenFile) && has(Key::RoleArn))
        || has(Key::ContainerCredentialsRelativeUri)
        || (has(Key::ContainerCredentialsFullUri) && has(Key::ContainerAuthorizationTokenFile))
        || has(Key::MetadataEndpoint)
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self::internal(format!("object storage: {error}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No client is built, so that not even a failing run can call a metadata address.
    #[test]
    fn only_a_whole_source_of_credentials_counts() {
        for (variables, expected) in [
            ("region endpoint", false),
            ("role_arn", false),
            ("container_credentials_full_uri", false),
            ("skip_signature", true),
            ("access_key_id secret_access_key", true),
            ("role_arn web_identity_token_file", true),
            ("container_credentials_relative_uri", true),
            ("container_credentials_full_uri container_authorization_token_file", true),
            ("metadata_endpoint", true),
        ] {
            let mut builder = AmazonS3Builder::new();
            for name in variables.split(' ') {
                builder = builder.with_config(name.parse().unwrap(), "true");
            }
            assert_eq!(names_credentials(&builder), expected, "{variables}");
        }
    }
}
