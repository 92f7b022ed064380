//! Whether a clip's file is as long as it says. FFmpeg plays a truncated one without complaint.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use crate::domain::Format;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Whole,
    /// A recorder writes DAV, or an MP4 in fragments, so that a power cut costs only the last piece. Some
    /// piece is missing, and FFmpeg can read this many bytes.
    LacksPieces(u64),
    Truncated,
}

pub fn ending(path: &Path, format: Format) -> io::Result<Ending> {
    let file = File::open(path)?;
    let length = file.metadata()?.len();
    let declared = match format {
        Format::Mp4 | Format::Mov => return ending_of_boxes(&file, length),
        Format::Dav => return ending_of_dav(&file, length),
        Format::Mkv => {
            let mut head = [0; 256];
            let read = file.read_at(&mut head, 0)?;
            matroska_end(&head[..read]).unwrap_or(0)
        }
        Format::Avi => {
            let mut header = [0; 8];
            file.read_at(&mut header, 0)?;
            riff_end(header)
        }
        _ => 0,
    };
    Ok(if declared > length { Ending::Truncated } else { Ending::Whole })
}

/// A recorder that cannot go back to fill in the size leaves zeros or a huge number. Small
/// cameras count a few headers wrongly, so the last kilobyte is not insisted on.
fn riff_end([.., a, b, c, d]: [u8; 8]) -> u64 {
    match i32::from_le_bytes([a, b, c, d]) {
        ..0 | i32::MAX => 0,
        size => (size as u64).saturating_sub(1024),
    }
}

fn ending_of_boxes(file: &File, length: u64) -> io::Result<Ending> {
    let (mut offset, mut has_fragments) = (0u64, false);
    while offset.saturating_add(8) <= length {
        let mut header = [0; 16];
        file.read_at(&mut header, offset)?;
        let header = u128::from_be_bytes(header);
        let size = match (header >> 96) as u64 {
            1 => header as u64,
            size => size,
        };
        let name = ((header >> 64) as u32).to_be_bytes();
        // A size of 0 runs to the end; a name that is no text is a recorder's trailer, not a box.
        if !name.iter().all(u8::is_ascii_lowercase) {
            break;
        }
        // `mfra` is the index that closes a file of fragments.
        if size < 8 || name == *b"mfra" && offset + size <= length {
            return Ok(Ending::Whole);
        }
        has_fragments |= name == *b"moof";
        if offset.saturating_add(size) > length {
            return Ok(match &name {
                _ if !has_fragments => Ending::Truncated,
                b"mdat" => Ending::LacksPieces(length),
                _ => Ending::LacksPieces(offset),
            });
        }
        offset += size;
    }
    Ok(if has_fragments && offset < length { Ending::LacksPieces(length) } else { Ending::Whole })
}

/// Each piece says how long it is, and those of the video are numbered.
fn ending_of_dav(file: &File, length: u64) -> io::Result<Ending> {
    const FILE_HEADER_BYTES: u64 = 0x400;
    const VIDEO_KINDS: [u8; 3] = [0xfb, 0xfc, 0xfd];
    let (mut offset, mut next_number) = (0, None);
    while offset < length {
        let mut header = [[0; 4]; 4];
        file.read_at(header.as_flattened_mut(), offset)?;
        let [mark, [kind, ..], number, size] = header;
        let (number, size) = (u32::from_le_bytes(number), u64::from(u32::from_le_bytes(size)));
        if offset == 0 && mark == *b"DAHU" {
            offset = FILE_HEADER_BYTES;
            continue;
        }
        let skips_frames = VIDEO_KINDS.contains(&kind)
            && next_number.replace(number.wrapping_add(1)).is_some_and(|next| next != number);
        if mark != *b"DHAV" || size < 32 || skips_frames {
            break;
        }
        offset += size;
    }
    Ok(if offset == length { Ending::Whole } else { Ending::LacksPieces(length) })
}

/// `None` for a live recording, which leaves its size open.
fn matroska_end(head: &[u8]) -> Option<u64> {
    let element_end = |start: usize| {
        let size = head.get(start + 4..)?;
        let width = size.first()?.leading_zeros() as usize + 1;
        let open = 1u64.checked_shl(7 * width as u32)? - 1;
        let value =
            size.get(..width)?.iter().fold(0, |value, byte| value << 8 | u64::from(*byte)) & open;
        (value != open).then_some((start + 4 + width) as u64 + value)
    };
    element_end(usize::try_from(element_end(0)?).ok()?)
}
