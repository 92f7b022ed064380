//! What a request's body held: files, fields and camera events.

use super::Fields;
use crate::{
    api::Api,
    domain::{Error, Result},
    store::Incoming,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expect {
    Fields,
    Media,
    /// A piece of a file, which may look like anything.
    Chunk,
    /// Likewise, under the limit for models.
    Model,
}

pub struct File {
    pub incoming: Incoming,
    pub name: Option<String>,
    pub(super) field: Option<String>,
}

#[derive(Default)]
pub struct Submission {
    pub fields: Fields,
    pub files: Vec<File>,
    /// XML or JSON that a camera sent with, or without, its pictures.
    pub events: Vec<String>,
    /// Why something that was meant as a picture is not among the files.
    pub lost_picture: Option<Error>,
    /// The fields of JSON that held its pictures. They may be a camera's own, and only named like ours.
    pub(super) device_fields: Vec<String>,
}

impl Submission {
    pub fn no_file() -> Error {
        Error::invalid(
            "the request is empty of pictures and clips: send one as the body or as a form's file",
        )
    }

    /// A camera's `"focus": 120` must not cost its picture. The event is still kept whole.
    pub fn drop_device_fields(&mut self, is_understood: impl Fn(&Fields) -> bool) {
        let mut values = std::mem::take(&mut self.fields.values);
        for name in &self.device_fields {
            let Some(value) = values.get(name) else { continue };
            let mut alone = self.fields.clone();
            alone.values.insert(name.clone(), value.clone());
            if !is_understood(&alone) {
                values.remove(name);
            }
        }
        self.fields.values = values;
    }

    /// A small text that may have come as a file or as a field.
    pub async fn take_text(&mut self, api: &Api, field: &str) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.files.extract_if(.., |it| it.field.as_deref() == Some(field)).next()
        else {
            return Ok(self.fields.get::<String>(field)?.map(String::into_bytes));
        };
        if tokio::fs::metadata(file.incoming.path()).await?.len() > api.config.limits.json_body.0 {
            return Err(Fields::too_large(&api.config.limits).within(field));
        }
        Ok(Some(tokio::fs::read(file.incoming.path()).await?))
    }

    pub fn only_file(&mut self) -> Result<File> {
        match self.files.len() {
            0 | 1 => self.files.pop().ok_or_else(Self::no_file),
            count => Err(Error::invalid(format!("this route takes one file, not {count}"))),
        }
    }
}
