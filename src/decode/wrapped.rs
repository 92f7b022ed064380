//! Pictures that cameras send inside something else: encoded in JSON, XML or a form, or as they are
//! after a header of the maker's own.

use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};
use bytesize::ByteSize;
use memchr::memmem;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::{
    Splitter, picture_fields,
    sniff::{JPEG_START, PNG_END, foreign_format, is_text, not_media, sniff},
};
use crate::domain::{Error, Format, Kind, Metadata, Result, lenient::is_too_crowded, text};

/// A file with more than this beside its pictures is something else, and they are its previews.
pub const MOST_WRAPPING: usize = 16 << 10;
/// Enough base64 to tell a picture by.
const HEAD_DIGITS: usize = 84;
/// Enough for so many digits, with a label before them and every one of them escaped.
const OPENING_BYTES: usize = 2048;
const MOST_VALUES_TRIED: usize = 20_000;
const PNG_START: &[u8] = b"\x89PNG\r\n\x1a\n";
/// What ends a value in XML, or in JSON that is not valid.
const MARKS: [char; 6] = ['<', '>', '"', '\'', '[', ']'];
/// How XML and JSON may write the line breaks and the three signs of base64.
const ESCAPES: [(&str, &[&str]); 4] = [
    ("", &["&#13;", "&#10;", "&#xD;", "&#xA;", "&#xd;", "&#xa;", "\\r", "\\n"]),
    ("+", &["&#43;", "&#x2B;", "&#x2b;"]),
    ("/", &["&#47;", "&#x2F;", "&#x2f;", "\\/"]),
    ("=", &["&#61;", "&#x3D;", "&#x3d;"]),
];

#[derive(Default)]
pub struct Unwrapped {
    /// And clips. The largest comes first, which is the scene and not a cut-out of its plate.
    pub pictures: Vec<Vec<u8>>,
    /// What is left without them.
    pub rest: Vec<u8>,
    /// Why a file in it, such as a GIF, was not taken out.
    pub unread: Option<Error>,
    /// Why a field that is meant for a picture gave none.
    pub lost: Option<Error>,
    /// Once the rest is longer than this, no more is added to it.
    most_text: usize,
    values_tried: usize,
}

/// Whether bytes that begin like this may have a picture in them as it is.
pub fn has_bare_picture(head: &[u8]) -> bool {
    bare_start(head).is_some() && foreign_format(head).is_none()
}

/// Takes every picture out, wherever its maker puts it. A rest of more than `most_text` is cut short.
pub fn unwrap(bytes: Vec<u8>, most_text: ByteSize) -> Result<Unwrapped> {
    let mut found = Unwrapped { most_text: most_text.0 as usize, ..Unwrapped::default() };
    let rest = if has_bare_picture(&bytes) {
        found.take_bare(&bytes)
    } else if bytes.iter().filter(|byte| !byte.is_ascii()).count() > found.most_text {
        // As text it could take three times its size, and no encoded picture has such bytes.
        found.unread = Some(not_media(&bytes));
        Vec::new()
    } else {
        found.take_encoded(&text::decode_lossy(&bytes))?.into()
    };
    found.pictures.sort_by_key(|picture| std::cmp::Reverse(picture.len()));
    found.rest = if found.pictures.is_empty() { bytes } else { rest };
    Ok(found)
}

fn bare_start(bytes: &[u8]) -> Option<usize> {
    let head = &bytes[..bytes.len().min(MOST_WRAPPING)];
    [JPEG_START, PNG_START].iter().filter_map(|start| memmem::find(head, start)).min()
}

impl Unwrapped {
    /// Returns the XML or JSON that came before the pictures, if any did.
    fn take_bare(&mut self, bytes: &[u8]) -> Vec<u8> {
        let (before, from_start) = bytes.split_at(bare_start(bytes).unwrap_or(0));
        let found: Vec<Vec<u8>> = match memmem::rfind(from_start, PNG_END) {
            Some(end) if from_start.starts_with(PNG_START) => {
                vec![from_start[..end + PNG_END.len()].into()]
            }
            _ => Splitter::default().push(from_start).into_iter().map(Vec::from).collect(),
        };
        if bytes.len() - found.iter().map(Vec::len).sum::<usize>() <= MOST_WRAPPING {
            self.pictures.extend(found);
        }
        let before = before.trim_ascii();
        if is_text(before) && matches!(before.first(), Some(b'{' | b'<')) {
            before.into()
        } else {
            Vec::new()
        }
    }

    /// Returns the text without its pictures.
    fn take_encoded(&mut self, text: &str) -> Result<String> {
        let without_lists = self.take_byte_lists(text);
        let text = without_lists.as_deref().unwrap_or(text);
        if !is_too_crowded(text, self.most_text)
            && let Ok(mut json) = serde_json::from_str::<Value>(text)
        {
            let lacks_a_picture = picture_fields::lacks_a_picture(&json);
            self.take_from_json(&mut json)?;
            if lacks_a_picture || picture_fields::has_unreadable_picture(&json) {
                self.lost =
                    Some(Error::invalid("a picture in the JSON is empty or cannot be read"));
            }
            return Ok(if json.is_string() { String::new() } else { json.to_string() });
        }
        if is_markup(text) {
            return self.take_from_markup(text);
        }
        let mut rest = String::new();
        for field in text.split('&') {
            if field.len() < HEAD_DIGITS
                || !self.take_value(field)? && !self.take_from_field(field)?
            {
                self.keep(&mut rest, field);
                self.keep(&mut rest, "&");
            }
        }
        rest.pop();
        Ok(rest)
    }

    fn keep(&self, rest: &mut String, text: &str) {
        let room = self.most_text.saturating_add(8).saturating_sub(rest.len());
        rest.push_str(&text[..text.floor_char_boundary(room)]);
    }

    /// Node.js writes a file as a list of its bytes. Returns the text with such lists emptied, if it
    /// has any.
    fn take_byte_lists(&mut self, text: &str) -> Option<String> {
        let (mut rest, mut copied) = (String::new(), 0);
        for start in memchr::memchr_iter(b'[', text.as_bytes()) {
            let list = &text.as_bytes()[start + 1..];
            let is_inside = |byte: &&u8| matches!(byte, b'0'..=b'9' | b',' | ..=b' ');
            let end = start + list.iter().take_while(is_inside).count() + 2;
            if end - start > 2 * HEAD_DIGITS
                && let Some(list) = text.get(start..end)
                && let Ok(bytes) = serde_json::from_str::<Vec<u8>>(list)
                && self.take_file(bytes)
            {
                rest += &text[copied..=start];
                copied = end - 1;
            }
        }
        (copied > 0).then(|| rest + &text[copied..])
    }

    /// For a form's `name=value`. Its `+` is kept, since small cameras do not escape that.
    fn take_from_field(&mut self, field: &str) -> Result<bool> {
        let Some((name, value)) = field.split_once('=') else { return Ok(false) };
        if Metadata::is_field_of_a_request(name) {
            return Ok(false);
        }
        let before = self.pictures.len();
        let bytes: Vec<u8> = percent_decode_str(value).collect();
        if has_bare_picture(&bytes) {
            self.take_bare(&bytes);
        } else {
            self.take_from_markup(&String::from_utf8_lossy(&bytes))?;
        }
        Ok(self.pictures.len() > before)
    }

    fn take_from_json(&mut self, json: &mut Value) -> Result<()> {
        let mut open = vec![json];
        while let Some(value) = open.pop() {
            match value {
                Value::Array(items) => open.extend(items),
                Value::Object(entries) => open.extend(entries.values_mut()),
                // It may be a picture, or JSON or XML again.
                Value::String(text) => *text = self.take_from_markup(text)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Whatever stands between tags, quotes or brackets is tried. Returns the rest.
    fn take_from_markup(&mut self, text: &str) -> Result<String> {
        let mut rest = String::new();
        for piece in text.split_inclusive(MARKS) {
            let content = piece.trim_end_matches(MARKS);
            let is_picture = self.take_value(content)?;
            self.keep(&mut rest, if is_picture { &piece[content.len()..] } else { piece });
        }
        Ok(rest)
    }

    /// Returns whether `text` is a picture in base64 or hex, and then keeps that.
    fn take_value(&mut self, text: &str) -> Result<bool> {
        if text.len() < HEAD_DIGITS {
            return Ok(false);
        }
        self.values_tried += 1;
        if self.values_tried > MOST_VALUES_TRIED.max(self.most_text / HEAD_DIGITS) {
            return Err(Kind::TooLarge
                .because("it has too much text beside its pictures (limits.json_body)"));
        }
        // A long text is copied only if it begins as a picture does.
        let opening = text.trim_start();
        let opening = digits_of(&opening[..opening.floor_char_boundary(OPENING_BYTES)]);
        let Some(opening) = opening.get(..2 * HEAD_DIGITS).or(opening.get(..HEAD_DIGITS)) else {
            return Ok(false);
        };
        if let Ok(head) = hex::decode(opening) {
            return Ok(self.is_start_of_picture(&head)
                && hex::decode(digits_of(text)).is_ok_and(|bytes| self.take_file(bytes)));
        }
        let Ok(head) = STANDARD_PAD_INDIFFERENT.decode(&opening[..HEAD_DIGITS]) else {
            return Ok(false);
        };
        if !self.is_start_of_picture(&head) {
            return Ok(false);
        }
        let digits = digits_of(text);
        let mut bytes = Vec::new();
        // Some encode piece by piece, and pad each one.
        for piece in digits.split(|digit| *digit == b'=') {
            STANDARD_PAD_INDIFFERENT.decode_vec(piece, &mut bytes).map_err(|error| {
                Error::invalid(format!("a picture in the request is not valid base64: {error}"))
            })?;
        }
        Ok(self.take_file(bytes))
    }

    /// Returns whether the file is a picture, and then keeps it.
    fn take_file(&mut self, file: Vec<u8>) -> bool {
        let head = &file[..file.len().min(HEAD_DIGITS)];
        if !self.is_start_of_picture(head) {
            return false;
        }
        if is_surely_media(head) {
            self.pictures.push(file);
            return true;
        }
        let before = self.pictures.len();
        self.take_bare(&file);
        if self.pictures.len() == before {
            self.unread = Some(not_media(head));
        }
        self.pictures.len() > before
    }

    /// Also notes a file that is known and not read.
    fn is_start_of_picture(&mut self, head: &[u8]) -> bool {
        if is_surely_media(head) || has_bare_picture(head) {
            return true;
        }
        if foreign_format(head).is_some() {
            self.unread = Some(not_media(head));
        }
        false
    }
}

fn is_markup(text: &str) -> bool {
    text.trim_start().starts_with(['<', '{', '['])
}

/// Events also hold masks and other data, whose first bytes may pass for a short signature.
fn is_surely_media(head: &[u8]) -> bool {
    match sniff(head) {
        Some(Format::Bmp) => head.get(6..10) == Some(&[0; 4]),
        Some(Format::H264 | Format::H265 | Format::Mpg | Format::Ts) | None => false,
        Some(_) => true,
    }
}

/// An encoded file without its escapes, its blanks, and a label such as `data:image/png;base64,`.
fn digits_of(text: &str) -> Vec<u8> {
    let mut text = percent_decode_str(text).decode_utf8_lossy().into_owned();
    for (meaning, escapes) in ESCAPES {
        for escape in escapes {
            if text.contains(escape) {
                text = text.replace(escape, meaning);
            }
        }
    }
    let encoded = match text.split_once(',') {
        Some((label, data)) if label.contains("data:") || label.ends_with("base64") => data,
        _ => &text,
    };
    let mut digits = Vec::with_capacity(encoded.len());
    for byte in encoded.bytes() {
        match byte {
            // The alphabet for addresses differs in two digits.
            b'-' => digits.push(b'+'),
            b'_' => digits.push(b'/'),
            ..=b' ' | b'\\' => {}
            _ => digits.push(byte),
        }
    }
    digits
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
    use percent_encoding::{NON_ALPHANUMERIC, percent_encode, utf8_percent_encode};
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn unwrap(bytes: Vec<u8>) -> Result<Unwrapped> {
        super::unwrap(bytes, ByteSize::mib(1))
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_picture_comes_out_of_each_wrapping_and_nothing_out_of_other_text(
            content in prop::collection::vec(any::<u8>(), 200..400),
            other in "[ -~]{0,200}",
        ) {
            let picture = [PNG_START, &content, PNG_END].concat();
            let digits = STANDARD.encode(&picture);
            let in_lines = |ending| digits.as_bytes().chunks(76).map(String::from_utf8_lossy).collect::<Vec<_>>().join(ending);
            for (sent, rest) in [
                (in_lines("\r\n"), ""),
                (URL_SAFE_NO_PAD.encode(&picture), ""),
                (picture.chunks(100).map(|piece| STANDARD.encode(piece)).collect(), ""),
                (format!("data:image/png;base64,{digits}"), ""),
                (format!("a=1&image={digits}&b=2"), "a=1&b=2"),
                (format!("image={}", utf8_percent_encode(&format!("data:image/png;base64,{digits}"), NON_ALPHANUMERIC)), ""),
                (format!("<a><b>{}</b></a>", in_lines("&#13;\n")), "<a><b></b></a>"),
                (format!("<a><![CDATA[{digits}]]></a>"), "<a><![CDATA[]]></a>"),
                (format!("[{{\"a\":\"{digits}\"}}]"), "[{\"a\":\"\"}]"),
                (format!("<a>{}</a>", digits.replace('+', "&#43;")), "<a></a>"),
                (format!("a=1&image={}", percent_encode(&picture, NON_ALPHANUMERIC)), "a=1"),
                (format!("xml=%3Ca%3E{digits}%3C/a%3E"), ""),
                (json!([format!("image/png;base64,{digits}")]).to_string(), "[\"\"]"),
                (json!([format!("b'{digits}'")]).to_string(), "[\"b''\"]"),
                (json!([json!([digits]).to_string()]).to_string(), r#"["[\"\"]"]"#),
                (json!([hex::encode(&picture)]).to_string(), "[\"\"]"),
                (json!([picture]).to_string(), "[[]]"),
                (STANDARD.encode([&[0; 4], &picture[..]].concat()), ""),
                (format!("{{\"a\":\"{}\",}}", digits.replace('/', "\\/")), "{\"a\":\"\",}"),
            ] {
                let found = unwrap(sent.into()).unwrap();
                prop_assert_eq!((found.pictures, found.rest), (vec![picture.clone()], rest.into()));
            }
            let bare = unwrap([b"\0", other.as_bytes(), &picture, other.as_bytes()].concat()).unwrap();
            prop_assert_eq!(bare.pictures, [picture]);
            prop_assert_eq!(unwrap(other.clone().into()).unwrap().rest, other.into_bytes());
        }
    }
}
