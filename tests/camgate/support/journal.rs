//! Looking into a daemon's journal, whose frames docs/storage.md describes.

use std::fs;

use rand::distr::{Alphanumeric, SampleString};

use super::*;

const HEADER_LEN: usize = 44;

/// It takes its whole length in the journal, where text that repeats itself takes next to nothing.
pub fn bulky_text(bytes: usize, seed: u64) -> String {
    Alphanumeric.sample_string(&mut seeded(seed), bytes)
}

impl Daemon {
    pub fn journal_bytes(&self) -> u64 {
        let segments = files_in(&self.data.join("journal"));
        segments.iter().map(|path| fs::metadata(path).map_or(0, |file| file.len())).sum()
    }

    /// Flips a bit in the first frame whose events hold `text`.
    pub fn damage_journal_at(&self, text: &str) {
        let segment = files_in(&self.data.join("journal")).remove(0);
        let mut bytes = fs::read(&segment).unwrap();
        let mut start = 0;
        loop {
            let (header, rest) = bytes[start..].split_at(HEADER_LEN);
            let length = u32::from_be_bytes(header[32..36].try_into().unwrap()) as usize;
            if events_in(&rest[..length]).contains(text) {
                bytes[start + HEADER_LEN + length / 2] ^= 1;
                return fs::write(segment, bytes).unwrap();
            }
            start += HEADER_LEN + length;
        }
    }
}

fn events_in(payload: &[u8]) -> String {
    let mut block = Vec::new();
    for (at, byte) in payload.iter().enumerate() {
        if at == 0 || payload[at - 1] != u8::MAX {
            block.push(*byte);
        }
    }
    String::from_utf8(lz4_flex::decompress_size_prepended(&block).unwrap()).unwrap()
}
