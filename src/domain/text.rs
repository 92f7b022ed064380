//! Text as people and cameras really save it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Error, Result};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Other encodings are not guessed.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (text, encoding, damaged) = encoding_of(bytes).decode(bytes);
    if !damaged {
        return Ok(text);
    }
    let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
    Err(Error::invalid(format!("line {line} is not valid {}; save it as UTF-8", encoding.name())))
}

/// Like [`decode`], for text that is better kept with a wrong letter than refused.
pub fn decode_lossy(bytes: &[u8]) -> Cow<'_, str> {
    encoding_of(bytes).decode(bytes).0
}

/// Unmarked UTF-16 shows by its zero bytes, since our formats all begin with ASCII.
fn encoding_of(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [0, 1..=127, 0, 1..=127, ..] => UTF_16BE,
        [1..=127, 0, 1..=127, 0, ..] => UTF_16LE,
        _ => UTF_8,
    }
}

/// The candidate that `wrong` was most likely meant to be.
pub fn closest<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong = wrong.to_lowercase();
    let scored = candidates.into_iter().map(|it| (strsim::jaro_winkler(&wrong, it), it));
    scored.filter(|(score, _)| *score > 0.75).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, it)| it)
}
