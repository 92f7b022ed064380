//! Making and revoking keys.

use rand::distr::{Alphanumeric, SampleString};
use tokio::sync::watch;

use super::{Catalog, subjects::use_as};
use crate::{
    domain::{Error, Key, Kind, Name, Result, Role, Subject, SubjectKind},
    store::Txn,
};

/// The name of the key in `admin.key`, which is not in the store.
pub const FIRST_ADMIN: &str = "admin";

const LONGEST_LABEL: usize = 100;

/// Some cameras take no more than 16 characters, or anything but letters and digits.
pub fn new_secret(role: Role) -> String {
    Alphanumeric.sample_string(&mut rand::rng(), if role == Role::Camera { 16 } else { 40 })
}

impl Catalog {
    /// Returns the key with its secret, which is never known again.
    pub async fn create_key(
        &self,
        name: String,
        role: Role,
        subject_uid: Option<Name>,
    ) -> Result<(Key, String)> {
        self.store.write(move |txn| create(txn, name, role, subject_uid)).await
    }

    pub async fn revoke_key(&self, name: Name) -> Result<()> {
        if &*name == FIRST_ADMIN {
            return Err(Error::invalid(
                "to replace the first admin key, delete admin.key in the data directory and restart",
            ));
        }
        let revocations = self.revocations.clone();
        let revoking = self.store.write(move |txn| {
            txn.on_commit(move || revocations.send_replace(()));
            txn.remove::<Key>(name)
        });
        revoking.await
    }

    /// Changes whenever a key is revoked.
    pub fn revocations(&self) -> watch::Receiver<()> {
        self.revocations.subscribe()
    }
}

fn create(
    txn: &mut Txn,
    text: String,
    role: Role,
    subject_uid: Option<Name>,
) -> Result<(Key, String)> {
    let text = text.trim();
    if text.len() > LONGEST_LABEL
        || !text.contains(char::is_alphanumeric)
        || text.contains(char::is_control)
    {
        let cause = format!(
            "name: it needs a letter or a digit, and has at most {LONGEST_LABEL} bytes on one line"
        );
        return Err(Error::invalid(cause));
    }
    let (name, label) =
        text.parse().map_or_else(|_| (Name::slug(text), Some(text.into())), |name| (name, None));
    if &*name == FIRST_ADMIN || txn.view().get::<Key>(name.clone())?.is_some() {
        return Err(Kind::Conflict.because(format!("the key `{name}` exists already")));
    }
    if let Some(uid) = &subject_uid {
        if role != Role::Camera {
            return Err(Error::invalid("subject_uid: only a camera key can be bound to a subject"));
        }
        txn.view().require::<Subject>(uid)?;
        use_as(txn, uid, SubjectKind::Source)?;
    }
    let secret = new_secret(role);
    let key =
        Key { name, role, subject_uid, sha256: Key::hash(&secret), created_at: txn.now(), label };
    txn.put(key.clone())?;
    Ok((key, secret))
}
