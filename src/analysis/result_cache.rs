//! Change gating: a picture that hardly differs from its camera's last analysed one reuses that
//! picture's findings.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
};

use parking_lot::Mutex;

use super::signature::Signature;
use crate::infer::{Finding, WHOLE};

const MOST_ENTRIES: usize = 256;

/// Stands for one camera, or one clip.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CacheKey(u64);

impl CacheKey {
    pub fn of(identity: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        identity.hash(&mut hasher);
        Self(hasher.finish())
    }
}

#[derive(Default)]
pub struct ResultCache(Mutex<HashMap<CacheKey, (Signature, Vec<Finding>)>>);

impl ResultCache {
    /// The last findings, unless some cell has changed by `threshold` levels since they were found. A
    /// picture that reuses findings is never the one compared with, so a slow drift adds up.
    pub fn get(&self, key: CacheKey, signature: &Signature, threshold: u8) -> Option<Vec<Finding>> {
        let entries = self.0.lock();
        let (last, findings) = entries.get(&key)?;
        last.is_like_within(signature, WHOLE, threshold).then(|| findings.clone())
    }

    pub fn insert(&self, key: CacheKey, signature: Signature, findings: Vec<Finding>) {
        let mut entries = self.0.lock();
        if entries.len() >= MOST_ENTRIES {
            entries.clear();
        }
        entries.insert(key, (signature, findings));
    }
}
