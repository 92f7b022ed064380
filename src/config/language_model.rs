//! The `[language_model]` section: the server that may be shown pictures, to suggest names for them.

use std::time::Duration;

use serde::Deserialize;
use url::Url;

use super::{amounts, secret::Secret};
use crate::domain::Webhook;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LanguageModel {
    url: Option<String>,
    pub model: String,
    api_key: Option<Secret>,
    /// For one answer.
    #[serde(deserialize_with = "amounts::time")]
    pub timeout: Duration,
}

impl Default for LanguageModel {
    fn default() -> Self {
        Self { url: None, model: String::new(), api_key: None, timeout: Duration::from_mins(2) }
    }
}

impl LanguageModel {
    /// People give the server's address, or its base with `/v1`, or the whole of this.
    pub fn completions_url(&self) -> Option<String> {
        let mut url: Url = Webhook::check_url(self.url.as_ref()?).ok()?;
        let base = url.path().trim_end_matches('/').trim_end_matches("/chat/completions");
        let path = format!("{}/chat/completions", if base.is_empty() { "/v1" } else { base });
        url.set_path(&path);
        Some(url.into())
    }

    pub fn key(&self) -> Option<&str> {
        self.api_key.as_ref().map(|key| key.reveal().trim()).filter(|key| !key.is_empty())
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        let is_wanted = self.url.is_some() || !self.model.is_empty() || self.api_key.is_some();
        if is_wanted && self.completions_url().is_none() {
            let cause = "write an address like \"http://10.0.0.5:11434/v1\", with no password";
            return Err(("language_model.url", cause.into()));
        }
        if is_wanted && self.model.trim().is_empty() {
            return Err(("language_model.model", "name a model that takes pictures".into()));
        }
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !br#""\"#.contains(&byte);
        if self.key().is_some_and(|key| !key.bytes().all(is_plain)) {
            let cause = "it is one word of ASCII characters, with no quote or backslash";
            return Err(("language_model.api_key", cause.into()));
        }
        Ok(())
    }
}
