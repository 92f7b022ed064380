//! Asking a server that speaks OpenAI's chat completions, as Ollama and llama.cpp do.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::Response;
use serde_json::{Value, json};

use super::outbound::{direct_client, http_cause};
use crate::{
    config,
    domain::{Error, Result},
};

/// Enough for a model that thinks before it answers, and an end to one that never stops.
const MOST_TOKENS: u32 = 2000;
const LONGEST_REPLY: usize = 256 << 10;
/// A server that needs no key is often given one such as `none`, which answers may well hold.
const SHORTEST_SECRET: usize = 8;

pub struct LanguageModel {
    url: String,
    settings: config::LanguageModel,
}

pub enum Part {
    Text(String),
    Jpeg(Vec<u8>),
}

pub struct Answer {
    pub text: String,
    /// It ran out of tokens, as a model does that thinks for long.
    pub is_cut_off: bool,
}

impl LanguageModel {
    /// `None` unless the settings name a server.
    pub fn new(settings: &config::LanguageModel) -> Option<Self> {
        Some(Self { url: settings.completions_url()?, settings: settings.clone() })
    }

    pub fn name(&self) -> &str {
        &self.settings.model
    }

    /// It is told to answer by `schema`, and may not. An error never holds the key, but an answer can.
    pub async fn ask(&self, parts: Vec<Part>, schema: Value) -> Result<Answer> {
        let content: Vec<Value> = parts.into_iter().map(Part::into_json).collect();
        let body = json!({
            "model": self.settings.model,
            "messages": [{"role": "user", "content": content}],
            // With the plain `json_object`, llama.cpp lets a model answer in prose.
            "response_format": {
                "type": "json_schema",
                "json_schema": {"name": "answer", "schema": schema},
            },
            "temperature": 0,
            "max_tokens": MOST_TOKENS,
            "stream": false,
        });
        let client = direct_client(self.settings.timeout)?;
        let mut request = client.post(&self.url).timeout(self.settings.timeout).json(&body);
        if let Some(key) = self.settings.key() {
            request = request.bearer_auth(key);
        }
        let response = request.send().await.map_err(failure)?;
        let status = response.status();
        let reply: Value = serde_json::from_slice(&read(response).await?).unwrap_or_default();
        if !status.is_success() {
            let cause = reply["error"]["message"].as_str().or(reply["error"].as_str());
            let cause = cause.map(|cause| format!(": {}", self.without_key(cause)));
            return Err(Error::invalid(format!(
                "it answered {status}{}",
                cause.unwrap_or_default()
            )));
        }
        let choice = &reply["choices"][0];
        if !choice["message"].is_object() {
            return Err(Error::invalid(
                "its reply is no chat completion; check language_model.url",
            ));
        }
        Ok(Answer {
            text: choice["message"]["content"].as_str().unwrap_or_default().into(),
            is_cut_off: choice["finish_reason"] == "length",
        })
    }

    pub fn without_key(&self, text: &str) -> String {
        match self.settings.key().filter(|key| key.len() >= SHORTEST_SECRET) {
            Some(key) => text.replace(key, "<secret>"),
            None => text.into(),
        }
    }
}

impl Part {
    fn into_json(self) -> Value {
        match self {
            Self::Text(text) => json!({"type": "text", "text": text}),
            Self::Jpeg(jpeg) => {
                let url = format!("data:image/jpeg;base64,{}", STANDARD.encode(jpeg));
                json!({"type": "image_url", "image_url": {"url": url}})
            }
        }
    }
}

async fn read(mut response: Response) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failure)? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > LONGEST_REPLY {
            return Err(Error::invalid("its reply is too long"));
        }
    }
    Ok(bytes)
}

fn failure(error: reqwest::Error) -> Error {
    if error.is_timeout() {
        return Error::invalid("it did not answer within language_model.timeout");
    }
    Error::invalid(format!("it cannot be reached: {}", http_cause(error)))
}
