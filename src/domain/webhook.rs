use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::{Position, Url};

use super::{Error, Id, Result};

/// Wherever a record or a desired state names a webhook.
const ADDRESS_FIELDS: [&str; 3] = ["post_urls", "gateway_post_urls", "webhook_url"];
const MASKED_PATH: &str = "/***";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct WebhookRef {
    pub url: String,
    pub id: Id,
}

/// A message that waits on disk to be posted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Webhook {
    pub url: String,
    pub id: Id,
    pub body: String,
}

impl Webhook {
    pub fn check_field(field: &str, url: Option<&str>) -> Result<()> {
        url.map(Self::check_url).transpose().map(drop).map_err(|error| error.within(field))
    }

    /// The host alone. Services such as Slack and Teams put a token in the rest.
    pub fn mask(address: &str) -> String {
        match Url::parse(address) {
            Ok(url) if &url[Position::BeforePath..] == "/" => address.into(),
            Ok(url) => format!("{}{MASKED_PATH}", &url[..Position::BeforePath]),
            Err(_) => MASKED_PATH.into(),
        }
    }

    pub fn mask_all(json: &mut Value) {
        let mut open = vec![(json, false)];
        while let Some((value, is_address)) = open.pop() {
            match value {
                Value::String(address) if is_address => *address = Self::mask(address),
                Value::Array(items) => open.extend(items.iter_mut().map(|item| (item, is_address))),
                Value::Object(fields) => {
                    for (name, value) in fields {
                        open.push((value, ADDRESS_FIELDS.contains(&name.as_str())));
                    }
                }
                _ => {}
            }
        }
    }

    pub fn check_url(text: &str) -> Result<Url> {
        let url = Url::parse(text).ok().filter(|it| matches!(it.scheme(), "http" | "https"));
        match url {
            Some(url) if url.path() == MASKED_PATH => {
                Err(Error::invalid("`***` only stands for the rest of an address; write that out"))
            }
            Some(url) if url.username().is_empty() && url.password().is_none() => Ok(url),
            Some(_) => Err(Error::invalid(
                "an address cannot hold a user or password; check the signature instead",
            )),
            None => Err(Error::invalid("write an address like http://plc.example/hook")),
        }
    }
}
