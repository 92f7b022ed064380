//! Pictures that cameras send as base64 inside their JSON events.

use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};
use serde_json::Value;

use crate::{
    decode::{SNIFF_BYTES, sniff},
    domain::{Error, Result},
};

/// Takes every picture out of `event`, wherever its maker puts it, and leaves empty text behind.
/// The largest comes first, which is the scene and not a cut-out of its plate.
pub fn take_pictures(event: &mut Value) -> Result<Vec<Vec<u8>>> {
    let (mut pictures, mut open) = (Vec::new(), vec![event]);
    while let Some(value) = open.pop() {
        match value {
            Value::Array(items) => open.extend(items),
            Value::Object(entries) => open.extend(entries.values_mut()),
            Value::String(text) => {
                if let Some(picture) = picture_in(text)? {
                    pictures.push(picture);
                    text.clear();
                }
            }
            _ => {}
        }
    }
    pictures.sort_by_key(|picture| std::cmp::Reverse(picture.len()));
    Ok(pictures)
}

fn picture_in(text: &str) -> Result<Option<Vec<u8>>> {
    let encoded = text
        .strip_prefix("data:")
        .and_then(|url| url.split_once(','))
        .map_or(text, |(_, data)| data);
    let digits = || encoded.bytes().filter(|byte| !byte.is_ascii_whitespace());
    let head = STANDARD_PAD_INDIFFERENT
        .decode(digits().take(SNIFF_BYTES / 3 * 4).collect::<Vec<_>>())
        .unwrap_or_default();
    // BMP's two letters could begin any text, so it needs the zeros that follow them too.
    let is_picture =
        head.len() >= SNIFF_BYTES / 3 * 3 && sniff(&head).is_some_and(|format| !format.is_clip());
    if !is_picture || head.starts_with(b"BM") && head[6..10] != [0; 4] {
        return Ok(None);
    }
    let picture = STANDARD_PAD_INDIFFERENT.decode(digits().collect::<Vec<_>>());
    picture.map(Some).map_err(|error| {
        Error::invalid(format!("a picture in the JSON is not valid base64: {error}"))
    })
}
