//! What headers say about a body or one of its parts, read as loosely as cameras write them.

use std::path::Path;

use axum::http::{HeaderMap, header};
use percent_encoding::percent_decode_str;

use crate::domain::is_named_as_media;

/// The whole body, or one part of a multipart one.
pub struct Part {
    pub field_name: Option<String>,
    pub file_name: Option<String>,
    pub is_whole_body: bool,
    /// Declared as XML or JSON.
    pub is_document: bool,
    /// Declared or named as a picture or a clip.
    pub is_picture: bool,
    /// Declared to have parts of its own, and not to be a file.
    pub is_inner_form: bool,
}

impl Part {
    pub fn described_by(headers: &HeaderMap) -> Self {
        let content_type = header_text(headers, header::CONTENT_TYPE).to_lowercase();
        let disposition = header_text(headers, header::CONTENT_DISPOSITION);
        let encoded = parameter(&disposition, "filename*").and_then(|it| {
            Some(percent_decode_str(it.splitn(3, '\'').nth(2)?).decode_utf8_lossy().into())
        });
        let file_name =
            encoded.or_else(|| parameter(&disposition, "filename")).filter(|it| !it.is_empty());
        Self {
            is_inner_form: is_multipart(headers) && file_name.is_none(),
            is_picture: content_type.starts_with("image/")
                || content_type.starts_with("video/")
                || file_name.as_ref().is_some_and(|name| is_named_as_media(Path::new(name))),
            file_name,
            field_name: parameter(&disposition, "name"),
            is_document: content_type.contains("json") || content_type.contains("xml"),
            is_whole_body: false,
        }
    }

    pub fn whole_body(headers: &HeaderMap) -> Self {
        Self {
            field_name: None,
            is_whole_body: true,
            is_inner_form: false,
            ..Self::described_by(headers)
        }
    }

    /// Its name, if it is a form's field and not a file.
    pub fn field(&self) -> Option<&str> {
        self.field_name.as_deref().filter(|_| self.file_name.is_none())
    }
}

/// Any `multipart/*`: cameras also send `mixed` and `x-mixed-replace`.
pub fn is_multipart(headers: &HeaderMap) -> bool {
    header_text(headers, header::CONTENT_TYPE).to_lowercase().starts_with("multipart/")
}

pub fn boundary(headers: &HeaderMap) -> Option<String> {
    parameter(&header_text(headers, header::CONTENT_TYPE), "boundary")
}

fn header_text(headers: &HeaderMap, name: header::HeaderName) -> String {
    headers
        .get(name)
        .map(|value| String::from_utf8_lossy(value.as_bytes()).into())
        .unwrap_or_default()
}

/// The value of `; name=value` or `; name="value"` in a header.
fn parameter(header: &str, wanted: &str) -> Option<String> {
    let mut rest = header;
    loop {
        let (name, after) = rest.split_once('=')?;
        let (value, after) = match after.trim_start().strip_prefix('"') {
            Some(quoted) => {
                let end = quoted.match_indices('"').find(|(at, _)| !quoted[..*at].ends_with('\\'));
                quoted.split_at(end.map_or(quoted.len(), |(at, _)| at))
            }
            None => after
                .split_once(';')
                .map_or((after.trim(), ""), |(value, after)| (value.trim(), after)),
        };
        if name.rsplit([';', ',']).next()?.trim().eq_ignore_ascii_case(wanted) {
            return Some(value.replace("\\\"", "\""));
        }
        rest = after;
    }
}
