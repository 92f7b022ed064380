//! Who is calling, and what they may do. A handler names the least role it needs as an argument.

use std::{future::pending, sync::Arc};

use axum::{
    Json,
    extract::FromRequestParts,
    http::{header, request::Parts},
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};
use serde::Serialize;

use super::{Api, connection::Connection, tokens::Token};
use crate::{
    catalog::keys::FIRST_ADMIN,
    domain::{Error, Key, Kind, Name, Result, Role, Webhook, stored_json},
};

#[derive(Clone, Debug)]
pub struct Caller {
    /// `None` for a device let in by `open_ingest`.
    pub key: Option<Key>,
    pub role: Role,
    /// Set if it showed a token in place of its key.
    pub token: Option<Token>,
}

impl Caller {
    fn with(key: Key, token: Option<Token>) -> Self {
        Self { role: key.role, key: Some(key), token }
    }

    /// A reply that may hold the addresses of webhooks, which only an admin sees whole.
    pub fn shown(&self, body: impl Serialize) -> Result<Response> {
        if self.role == Role::Admin {
            return Ok(Json(body).into_response());
        }
        let mut json = stored_json::read(&serde_json::to_vec(&body).map_err(Error::internal)?)?;
        Webhook::mask_all(&mut json);
        Ok(Json(json).into_response())
    }

    pub fn name(&self) -> Option<Name> {
        self.key.as_ref().map(|key| key.name.clone())
    }

    pub fn bound_subject(&self) -> Option<&Name> {
        self.key.as_ref()?.subject_uid.as_ref()
    }

    pub fn may_send_to(&self, subject: &Name) -> Result<()> {
        match self.bound_subject().filter(|bound| *bound != subject) {
            Some(bound) => {
                Err(Kind::Forbidden
                    .because(format!("this key may only send to the subject `{bound}`")))
            }
            None => Ok(()),
        }
    }

    pub fn needs(&self, roles: &[Role]) -> Result<()> {
        if roles.contains(&self.role) {
            return Ok(());
        }
        if self.key.is_none() {
            return Err(no_key());
        }
        let needed = roles.iter().map(Role::to_string).collect::<Vec<_>>().join(" or ");
        Err(Kind::Forbidden
            .because(format!("this needs a key with the role {needed}, not {}", self.role)))
    }
}

fn no_key() -> Error {
    Kind::Unauthenticated.because("this needs a key: send `Authorization: Bearer <key>`")
}

/// The key in `admin.key`, which is not in the store.
pub fn first_admin(secret: &str) -> Key {
    Key {
        name: Name::slug(FIRST_ADMIN),
        role: Role::Admin,
        subject_uid: None,
        sha256: Key::hash(secret),
        created_at: Default::default(),
        label: None,
    }
}

impl Api {
    /// Hashes are compared, not secrets, so timing tells nothing about a key.
    async fn holder_of(&self, secret: &str) -> Result<Option<Caller>> {
        let (admin, sha256) = (&self.reception.first_admin, Key::hash(secret));
        if sha256 == admin.sha256 {
            return Ok(Some(Caller::with(admin.clone(), None)));
        }
        let Some((name, rest)) = secret.split_once('~') else {
            let key = self.store.read(move |view| view.key_with(&sha256)).await?;
            return Ok(key.map(|key| Caller::with(key, None)));
        };
        let Ok(name) = name.parse() else { return Ok(None) };
        let Some(key) = self.key_named(name).await? else { return Ok(None) };
        Ok(self.reception.tokens.verify(&key, rest).map(|token| Caller::with(key, Some(token))))
    }

    async fn key_named(&self, name: Name) -> Result<Option<Key>> {
        match &self.reception.first_admin {
            admin if admin.name == name => Ok(Some(admin.clone())),
            _ => self.store.read(move |view| view.get::<Key>(name)).await,
        }
    }

    /// Waits until the caller's key is revoked or its token ends, for a reply that goes on and on.
    pub async fn access_ended(self: Arc<Self>, caller: Caller) {
        let Some(key) = caller.key else { return pending().await };
        let revoked = async {
            let mut revocations = self.catalog.revocations();
            while self.key_named(key.name.clone()).await.is_ok_and(|now| now.as_ref() == Some(&key))
                && revocations.changed().await.is_ok()
            {}
        };
        match caller.token {
            Some(token) => tokio::select! {
                () = revoked => {}
                () = self.reception.tokens.end_of(token) => {}
            },
            None => revoked.await,
        }
    }

    /// `from_form` is a key that came among the fields, as DeepStack's clients send it.
    pub(super) async fn identify(&self, parts: &Parts, from_form: Option<&str>) -> Result<Caller> {
        let outcome = self.recognise(parts, from_form).await;
        match &outcome {
            Ok(_) => self.reception.refusals.forget(parts, &self.store),
            Err(error) if error.kind == Kind::Internal => {}
            Err(error) => self.reception.refusals.note(parts, error, &self.store),
        }
        outcome
    }

    async fn recognise(&self, parts: &Parts, from_form: Option<&str>) -> Result<Caller> {
        let offered =
            from_header(parts).or(from_form.filter(|it| !it.is_empty()).map(String::from));
        let in_address = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes())
            .find_map(|(name, value)| (name == "key" || name == "api_key").then_some(value));
        if let Some(secret) = &offered
            && let Some(caller) = self.holder_of(secret.trim()).await?
        {
            return Ok(caller);
        }
        if let Some(secret) = &in_address
            && let Some(caller) = self.holder_of(secret).await?
        {
            // Addresses end up in logs and histories, so only the weakest keys may be in one.
            let only_cameras = "only a camera key may be in the address; send this one as `Authorization: Bearer <key>`";
            return if caller.role == Role::Camera {
                Ok(caller)
            } else {
                Err(Kind::Unauthenticated.because(only_cameras))
            };
        }
        let peer = parts.extensions.get::<Connection>().map(|it| it.peer.ip());
        if peer.is_some_and(|ip| self.config.auth.is_open_to(ip)) {
            return Ok(Caller { key: None, role: Role::Camera, token: None });
        }
        match offered.is_some() || in_address.is_some() {
            true => Err(self
                .reception
                .throttle
                .refuse(peer, self.config.limits.failed_keys.into())
                .await),
            false => Err(no_key()),
        }
    }
}

fn from_header(parts: &Parts) -> Option<String> {
    let (scheme, value) = str::from_utf8(parts.headers.get(header::AUTHORIZATION)?.as_bytes())
        .ok()?
        .trim()
        .split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" | "key" => Some(value.into()),
        "basic" => {
            let login = STANDARD_PAD_INDIFFERENT.decode(value.trim()).ok()?;
            Some(String::from_utf8_lossy(&login).split_once(':')?.1.into())
        }
        _ => None,
    }
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        api.identify(parts, None).await
    }
}

/// Has a key, of any role, and may have shown a token for it.
pub struct KeyHolder(pub Key, pub Option<Token>);

impl FromRequestParts<Arc<Api>> for KeyHolder {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let Caller { key, token, .. } = api.identify(parts, None).await?;
        Ok(Self(key.ok_or_else(no_key)?, token))
    }
}

macro_rules! access {
    ($($(#[$doc:meta])* $name:ident: $roles:expr;)*) => {$(
        $(#[$doc])*
        #[allow(dead_code, reason = "most handlers need only the check")]
        pub struct $name(pub Caller);

        impl FromRequestParts<Arc<Api>> for $name {
            type Rejection = Error;

            async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
                let caller = api.identify(parts, None).await?;
                caller.needs(&$roles).map(|()| Self(caller))
            }
        }
    )*};
}

access! {
    /// May change anything.
    Admin: [Role::Admin];
    /// May read.
    Reader: Role::READERS;
    /// May give feedback.
    Answerer: [Role::Admin, Role::Review];
    /// May send media.
    Sender: [Role::Admin, Role::Camera];
}
