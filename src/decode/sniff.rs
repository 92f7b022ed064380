//! Telling formats apart by their first bytes.

use memchr::memmem;

use crate::domain::{Error, Format, Kind, text};

/// A transport stream has no header, so it takes four of its packets to know one.
pub const SNIFF_BYTES: usize = 768;
pub(super) const JPEG_START: &[u8] = b"\xff\xd8\xff";
pub(super) const PNG_END: &[u8] = b"IEND\xae\x42\x60\x82";
const TEXT_BYTES: usize = 64;

/// A stream of JPEGs looks like one JPEG here; only decoding tells them apart.
pub fn sniff(head: &[u8]) -> Option<Format> {
    if is_recorded_stream(head) {
        return Some(Format::Mjpeg);
    }
    if let Some(format) = netpbm(head) {
        return Some(format);
    }
    if is_text(head) {
        return None;
    }
    // Some small cameras send a line break before the picture.
    if head.trim_ascii_start().starts_with(JPEG_START) {
        return Some(Format::Jpeg);
    }
    match (head, head.get(4..8).unwrap_or_default()) {
        ([0x89, b'P', b'N', b'G', ..], _) => Some(Format::Png),
        ([b'B', b'M', ..], _) => Some(Format::Bmp),
        ([b'I', b'I', b'*' | b'+', 0, ..] | [b'M', b'M', 0, b'*' | b'+', ..], _) => {
            Some(Format::Tiff)
        }
        ([b'R', b'I', b'F', b'F', ..], _) => match head.get(8..12)? {
            b"WEBP" => Some(Format::Webp),
            b"AVI " => Some(Format::Avi),
            _ => None,
        },
        ([b'F', b'L', b'V', 1, ..], _) => Some(Format::Flv),
        // Hikvision's recorders put a header of their own before a program stream.
        ([0, 0, 1, 0xba, ..] | [b'I', b'M', b'K', b'H', ..], _) => Some(Format::Mpg),
        ([b'D', b'H', b'A', b'V', ..] | [b'D', b'A', b'H', b'U', b'A', ..], _) => Some(Format::Dav),
        ([0x1a, 0x45, 0xdf, 0xa3, ..], _) => Some(Format::Mkv),
        (_, b"ftyp") => match head.get(8..12)? {
            b"qt  " => Some(Format::Mov),
            b"heic" | b"heix" | b"mif1" | b"avif" => None,
            _ => Some(Format::Mp4),
        },
        (_, b"moov" | b"mdat" | b"wide" | b"free" | b"skip") => Some(Format::Mov),
        ([0, 0, 1, unit @ ..] | [0, 0, 0, 1, unit @ ..], _) => elementary_stream(unit),
        _ if is_transport_stream(head) => Some(Format::Ts),
        _ => None,
    }
}

/// What saving a camera's MJPEG address gives: a boundary and headers before each picture.
fn is_recorded_stream(head: &[u8]) -> bool {
    let mut lines = head.trim_ascii_start().split(|byte| *byte == b'\n');
    if !lines.next().is_some_and(|line| line.starts_with(b"--")) {
        return false;
    }
    let mut is_jpeg = false;
    for line in lines.take_while(|line| !line.trim_ascii().is_empty()) {
        let header = String::from_utf8_lossy(line).to_ascii_lowercase().replace(' ', "");
        // That makes it a form.
        if header.starts_with("content-disposition:") && !is_jpeg {
            return false;
        }
        is_jpeg |= header.starts_with("content-type:image/jp");
    }
    is_jpeg
}

/// Its header is text: a letter and a digit, any comments, and then the width.
fn netpbm(head: &[u8]) -> Option<Format> {
    let (format, rest) = match head {
        [b'P', b'2' | b'5', rest @ ..] => (Format::Pgm, rest),
        [b'P', b'3' | b'6', rest @ ..] => (Format::Ppm, rest),
        _ => return None,
    };
    let is_set_off = rest.first()?.is_ascii_whitespace() || rest[0] == b'#';
    let mut words = rest.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let is_number = |word: &[u8]| word.iter().all(u8::is_ascii_digit);
    let first = words.next()?;
    let has_header = first[0] == b'#' || is_number(first) && words.next().is_some_and(is_number);
    (is_set_off && has_header).then_some(format)
}

/// Each packet of 188 bytes begins with `G`. Some recorders put a time code before it, and a
/// recording may begin in the middle of one.
fn is_transport_stream(head: &[u8]) -> bool {
    let repeats = |first: usize, step: usize| {
        (0..4).all(|packet| head.get(first + packet * step) == Some(&b'G'))
    };
    [188, 192].into_iter().any(|step| (0..step).any(|first| repeats(first, step)))
}

fn elementary_stream(unit: &[u8]) -> Option<Format> {
    match unit {
        // H.265 begins with a parameter set, a delimiter or a note, in layer 0.
        [0x40 | 0x42 | 0x44 | 0x46 | 0x4e, 1, ..] => Some(Format::H265),
        [header, ..] if header & 0x80 == 0 && matches!(header & 0x1f, 1 | 5..=9) => {
            Some(Format::H264)
        }
        _ => None,
    }
}

/// Text has no control characters; every media header has some, or JPEG's marker.
pub fn is_text(head: &[u8]) -> bool {
    let head = &head[..head.len().min(TEXT_BYTES)];
    let utf16 = matches!(
        head,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{' | b'<', 0, _, 0, ..] | [0, b'{' | b'<', 0, ..]
    );
    utf16 || head.iter().all(|byte| !matches!(byte, 0..=8 | 14..=26 | 0xff))
}

/// Like [`is_text`] for a whole file, since a picture may begin with text or be all bright.
pub fn is_all_text(file: &[u8]) -> bool {
    let (mut characters, mut odd) = (0, 0);
    for character in text::decode_lossy(file).chars() {
        characters += 1;
        odd += usize::from(!character.is_ascii());
        if character.is_control() && !character.is_whitespace() && character != '\x1b' {
            odd += 10;
        }
    }
    let is_unicode = str::from_utf8(file).is_ok_and(|text| !text.is_ascii());
    is_text(file) && (is_unicode || odd * 10 <= characters)
}

/// Whether a PNG, BMP or WebP shows that more of it is to come.
pub fn is_unfinished(picture: &[u8]) -> bool {
    let length_at = |at: usize| {
        let bytes = picture.get(at..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |bytes| u32::from_le_bytes(*bytes) as usize)
    };
    match sniff(picture) {
        Some(Format::Png) => {
            let tail = &picture[picture.len().saturating_sub(SNIFF_BYTES)..];
            memmem::find(tail, PNG_END).is_none()
        }
        Some(Format::Bmp) => picture.len() < length_at(2),
        Some(Format::Webp) => picture.len().saturating_sub(8) < length_at(4),
        _ => false,
    }
}

/// The name of a format that is known and not read.
pub fn foreign_format(head: &[u8]) -> Option<&'static str> {
    if head.starts_with(b"RIFF") && head.get(8..12) == Some(b"WAVE") {
        return Some("audio only");
    }
    let known: [(usize, &[u8], &str); 16] = [
        (0, b"P7\n", "a PAM picture"),
        (0, b"SIMPLE  =", "a FITS picture"),
        (0, b"YUV4MPEG2", "a Y4M clip"),
        (0, b"GIF8", "a GIF picture"),
        (4, b"ftyp", "a HEIF or AVIF picture"),
        (4, b"jP  ", "a JPEG 2000 picture"),
        (4, b"JXL ", "a JPEG XL picture"),
        (0, b"FFF\0", "a FLIR recording"),
        (0, b"HXV", "an HXVS clip"),
        (0, b"\x30\x26\xb2\x75", "an ASF or WMV clip"),
        (0, b"ID3", "audio only"),
        (0, b"fLaC", "audio only"),
        (0, b"OggS", "Ogg audio or video"),
        (0, b"#EXTM3U", "an HLS playlist"),
        (0, b"%PDF", "a PDF"),
        (0, b"PK\x03\x04", "a ZIP archive"),
    ];
    for (offset, magic, name) in known {
        if head.get(offset..).is_some_and(|rest| rest.starts_with(magic)) {
            return Some(name);
        }
    }
    None
}

/// Why a file that [`sniff`] does not know is refused.
pub fn not_media(head: &[u8]) -> Error {
    if head.is_empty() {
        return Error::invalid("the file is empty");
    }
    let unknown = if is_text(head) { "text" } else { "in an unknown format" };
    not_supported(foreign_format(head).unwrap_or(unknown))
}

/// `what` says what the file is instead.
pub fn not_supported(what: &str) -> Error {
    Kind::Unsupported.because(format!(
        "the file is {what}, not a supported picture (JPEG, PNG, BMP, TIFF, WebP, PGM, PPM) \
         or clip (MP4, MOV, Matroska, AVI, FLV, MPEG-TS, MPEG-PS, DAV, H.264, H.265, MJPEG)"
    ))
}
