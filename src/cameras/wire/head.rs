//! The status line and headers of a reply.

use crate::domain::{Error, Result};

const MOST_BYTES: usize = 64 << 10;

/// Its text has one character for each byte, as in Latin-1, so that any bytes can be sent back.
#[derive(Debug, Default, PartialEq)]
pub struct Head {
    /// Such as `HTTP/1.1`. Empty if the camera sent its picture with no head at all.
    pub protocol: String,
    pub status: u16,
    /// Names are in lower case.
    headers: Vec<(String, String)>,
}

impl Head {
    /// The head that `bytes` begin with, and its length. `None` if more must come first.
    pub fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>> {
        // A TLS alert.
        if matches!(bytes, [0x15, 3, 0..=4, ..]) {
            return Err(Error::invalid("this port speaks TLS; write https:// instead"));
        }
        let parsed = Self::parse_whole(bytes);
        if parsed.is_none() && bytes.len() > MOST_BYTES {
            return Err(Error::invalid("the headers of the camera's reply never end"));
        }
        Ok(parsed)
    }

    fn parse_whole(bytes: &[u8]) -> Option<(Self, usize)> {
        let mut rest = bytes.trim_ascii_start();
        let opening = rest.get(..4)?.to_ascii_uppercase();
        if !matches!(&opening[..], b"HTTP" | b"RTSP" | b"ICY ") {
            return Some((Self { status: 200, ..Self::default() }, 0));
        }
        let status_line = take_line(&mut rest)?;
        let mut words = status_line.split_whitespace();
        let protocol = words.next()?.to_ascii_uppercase();
        let code = words.next().and_then(|word| word.get(..3)?.parse().ok());
        let mut head = Self { protocol, status: code.unwrap_or(200), headers: Vec::new() };
        // Some leave out the blank line, and go straight on to a picture or a boundary.
        while !rest.starts_with(b"\xff\xd8") && !rest.starts_with(b"--") {
            let line = take_line(&mut rest)?;
            if line.trim().is_empty() {
                break;
            }
            head.add_line(&line);
        }
        Some((head, bytes.len() - rest.len()))
    }

    fn add_line(&mut self, line: &str) {
        let header = line.split_once(':').map(|(name, value)| (name.trim(), value.trim_ascii()));
        match (header, self.headers.last_mut()) {
            (Some((name, value)), _) if !name.contains([' ', '=', '"']) => {
                self.headers.push((name.to_ascii_lowercase(), value.into()));
            }
            (_, Some((_, value))) if line.starts_with([' ', '\t']) => {
                value.push(' ');
                value.push_str(line.trim_ascii());
            }
            _ => {}
        }
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers.iter().filter(move |(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// Whether a header of this name has `word` in it, in any letter case.
    pub fn mentions(&self, name: &str, word: &str) -> bool {
        self.all(name).any(|value| value.to_ascii_lowercase().contains(word))
    }

    /// Of several, the largest.
    pub fn content_length(&self) -> Option<u64> {
        self.all("content-length").filter_map(|value| value.parse().ok()).max()
    }
}

fn take_line(rest: &mut &[u8]) -> Option<String> {
    let line = rest.split_off(..=memchr::memchr(b'\n', rest)?)?;
    // Without control characters, no value that is sent back can begin a header of its own.
    let is_kept = |byte: &u8| !byte.is_ascii_control() || *byte == b'\t';
    Some(line.iter().copied().filter(is_kept).map(char::from).collect())
}

/// The way from UTF-8 to the text of a [`Head`].
pub fn as_wire_text(text: &str) -> String {
    text.bytes().map(char::from).collect()
}

pub fn as_bytes(wire_text: &str) -> Vec<u8> {
    wire_text.chars().map(|character| character as u8).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_header_is_found_among_any_other_lines_and_only_once_the_head_is_whole(
            junk in prop::collection::vec("[!-,.-~][ -~]{0,30}", 0..6),
            name in "(?i-u)content-length ?",
            length: u32,
            ending in "\r?\n",
            cut: prop::sample::Index,
        ) {
            let lines = [&["HTTP/1.0 200".into()], &junk[..], &[format!("{name}:{length}"), String::new()]].concat();
            let sent = lines.join(&ending) + &ending;
            let (head, used) = Head::parse(format!("{sent}body").as_bytes()).unwrap().unwrap();
            prop_assert_eq!((head.status, head.content_length(), used), (200, Some(length.into()), sent.len()));
            prop_assert_eq!(Head::parse(&sent.as_bytes()[..cut.index(sent.len())]).unwrap(), None);
        }

        #[test]
        fn no_bytes_put_a_line_break_into_a_value(bytes in prop::collection::vec(
            prop_oneof![Just(b'\r'), Just(b'\n'), Just(b':'), Just(b' '), any::<u8>()], 0..200,
        )) {
            let sent = [b"RTSP", &bytes[..], b"\n\n"].concat();
            let (head, used) = Head::parse(&sent).unwrap().unwrap();
            prop_assert!(used <= sent.len());
            prop_assert!(head.headers.iter().all(|(_, value)| !value.contains(['\r', '\n'])));
        }
    }
}
