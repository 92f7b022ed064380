//! Tokens, which stand in for a key so that no reply has to hold the key itself.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use tokio::{sync::watch, time};

use crate::domain::Key;

pub const TOKEN_LIFETIME: Duration = Duration::from_hours(12);

/// What a token says beside its key's name.
#[derive(Clone, Copy, Debug)]
pub struct Token {
    /// A token that is got with another continues its sign-in, and they end together.
    sign_in: u64,
    /// In seconds since the start.
    expires: u64,
}

pub struct Tokens {
    /// It dies with the process, and clients then ask for a new token.
    signing_key: [u8; 64],
    started: Instant,
    /// Sign-ins that were ended, and when the last of their tokens would have expired.
    ended: watch::Sender<HashMap<u64, u64>>,
}

impl Tokens {
    pub fn new() -> Self {
        Self { signing_key: rand::random(), started: Instant::now(), ended: Default::default() }
    }

    /// Revoking the key ends it.
    pub fn issue(&self, key: &Key, earlier: Option<Token>) -> String {
        let sign_in = earlier.map_or_else(rand::random, |token| token.sign_in);
        let token = Token { sign_in, expires: self.now() + TOKEN_LIFETIME.as_secs() };
        let signature = hex::encode(self.signer(key, token).finalize().into_bytes());
        format!("{}~{sign_in}~{}~{signature}", key.name, token.expires)
    }

    /// `rest` is what follows the key's name and its `~`.
    pub fn verify(&self, key: &Key, rest: &str) -> Option<Token> {
        let [sign_in, expires, signature] = rest.split('~').collect::<Vec<_>>()[..] else {
            return None;
        };
        let token = Token { sign_in: sign_in.parse().ok()?, expires: expires.parse().ok()? };
        self.signer(key, token).verify_slice(&hex::decode(signature).ok()?).ok()?;
        let has_ended = self.ended.borrow().contains_key(&token.sign_in);
        (token.expires > self.now() && !has_ended).then_some(token)
    }

    pub fn sign_out(&self, token: Token) {
        let now = self.now();
        self.ended.send_modify(|ended| {
            ended.retain(|_, expires| *expires >= now);
            ended.insert(token.sign_in, now + TOKEN_LIFETIME.as_secs());
        });
    }

    /// Waits until it expires or is signed out.
    pub async fn end_of(&self, token: Token) {
        let mut ended = self.ended.subscribe();
        let signed_out = ended.wait_for(|ended| ended.contains_key(&token.sign_in));
        let left = Duration::from_secs(token.expires.saturating_sub(self.now()));
        let _ = time::timeout(left, signed_out).await;
    }

    fn now(&self) -> u64 {
        self.started.elapsed().as_secs()
    }

    fn signer(&self, key: &Key, token: Token) -> Hmac<Sha256> {
        Hmac::new(&self.signing_key.into())
            .chain_update(&key.sha256)
            .chain_update(token.sign_in.to_be_bytes())
            .chain_update(token.expires.to_be_bytes())
    }
}
