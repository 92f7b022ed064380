//! Telling formats apart by their first bytes.

use crate::domain::{Error, Format, Kind};

pub const SNIFF_BYTES: usize = 64;

/// A stream of JPEGs looks like one JPEG here; only decoding tells them apart.
pub fn sniff(head: &[u8]) -> Option<Format> {
    if is_recorded_stream(head) {
        return Some(Format::Mjpeg);
    }
    if is_text(head) {
        return None;
    }
    // Some small cameras send a line break before the picture.
    if head.trim_ascii_start().starts_with(b"\xff\xd8\xff") {
        return Some(Format::Jpeg);
    }
    match (head, head.get(4..8).unwrap_or_default()) {
        ([0x89, b'P', b'N', b'G', ..], _) => Some(Format::Png),
        ([b'B', b'M', ..], _) => Some(Format::Bmp),
        ([0x1a, 0x45, 0xdf, 0xa3, ..], _) => Some(Format::Mkv),
        (_, b"ftyp") => match head.get(8..12)? {
            b"qt  " => Some(Format::Mov),
            b"heic" | b"heix" | b"mif1" | b"avif" => None,
            _ => Some(Format::Mp4),
        },
        (_, b"moov" | b"mdat" | b"wide" | b"free" | b"skip") => Some(Format::Mov),
        ([0, 0, 1, unit @ ..] | [0, 0, 0, 1, unit @ ..], _) => elementary_stream(unit),
        _ => None,
    }
}

/// What saving a camera's MJPEG address gives: a boundary and headers before each picture.
fn is_recorded_stream(head: &[u8]) -> bool {
    let mut lines =
        head.trim_ascii_start().split(|byte| *byte == b'\n').map(<[u8]>::to_ascii_lowercase);
    lines.next().is_some_and(|line| line.starts_with(b"--"))
        && lines.next().is_some_and(|line| line.starts_with(b"content-type: image/jp"))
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
    let head = &head[..head.len().min(SNIFF_BYTES)];
    let utf16 = matches!(
        head,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{' | b'<', 0, _, 0, ..] | [0, b'{' | b'<', 0, ..]
    );
    utf16 || head.iter().all(|byte| !matches!(byte, 0..=8 | 14..=26 | 0xff))
}

/// Why a file that [`sniff`] does not know is refused.
pub fn not_media(head: &[u8]) -> Error {
    let at =
        |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|it| it.starts_with(magic));
    let known: [(usize, &[u8], &str); 12] = [
        (0, b"GIF8", "a GIF"),
        (8, b"WEBP", "a WebP picture"),
        (0, b"II*\0", "a TIFF"),
        (0, b"MM\0*", "a TIFF"),
        (4, b"ftyp", "a HEIF or AVIF picture"),
        (8, b"AVI ", "an AVI clip"),
        (8, b"WAVE", "audio only"),
        (0, b"ID3", "audio only"),
        (0, b"fLaC", "audio only"),
        (0, b"OggS", "Ogg audio or video"),
        (0, b"%PDF", "a PDF"),
        (0, b"PK\x03\x04", "a ZIP archive"),
    ];
    let what = match known.iter().find(|(offset, magic, _)| at(*offset, magic)) {
        _ if head.is_empty() => return Error::invalid("the file is empty"),
        Some((_, _, what)) => what,
        None if is_text(head) => "text",
        None => "in an unknown format",
    };
    Kind::Unsupported.because(format!(
        "the file is {what}, not a supported picture (JPEG, PNG, BMP) \
         or clip (MP4, MOV, Matroska, H.264, H.265, MJPEG)"
    ))
}
