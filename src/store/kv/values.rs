//! How a value lies in sled: compressed, and in pieces if it is large.
//!
//! sled writes a whole page at a time, and gives a page of over 128 KiB a file of its own. Such files
//! are outside the space that is claimed ahead, and some are never removed. Small values keep every
//! page small.

use bytes::Bytes;

use super::database::Database;
use crate::{
    domain::{Error, Result},
    store::keys::Table,
};

/// Sixteen of these, which is a full page, take half of sled's limit.
const PIECE_BYTES: usize = 4 << 10;
/// In place of a value's length. The number of its pieces follows.
const IN_PIECES: [u8; 4] = [0xff; 4];
/// Pieces lie before every bundle's key.
const PIECE_PREFIX: [u8; 2] = [Table::Tally as u8, 2];

pub type SledWrite = (Vec<u8>, Option<Vec<u8>>);

/// What sets `key` to `value`, or with `None` removes it, and leaves no piece of its old value.
pub fn writes_for(database: &Database, key: &[u8], value: Option<&[u8]>) -> Result<Vec<SledWrite>> {
    let old_count = database.with(|db| db.get(key))?.and_then(|old| piece_count(&old));
    let mut writes = Vec::new();
    // Neighbouring entries repeat each other's ids and names.
    let mut stored = value.map(lz4_flex::compress_prepend_size);
    if let Some(large) = stored.take_if(|compressed| compressed.len() > PIECE_BYTES) {
        for (number, piece) in (0..).zip(large.chunks(PIECE_BYTES)) {
            writes.push((piece_key(key, number), Some(piece.to_vec())));
        }
        stored = Some([IN_PIECES, (writes.len() as u32).to_be_bytes()].concat());
    }
    let unused = writes.len() as u32..old_count.unwrap_or(0);
    writes.extend(unused.map(|number| (piece_key(key, number), None)));
    writes.push((key.to_vec(), stored));
    Ok(writes)
}

/// `stored` is what sled has under `key`, which must not be written meanwhile.
pub fn read(database: &Database, key: &[u8], stored: &[u8]) -> Result<Bytes> {
    let Some(count) = piece_count(stored) else { return expanded(stored) };
    let mut joined = Vec::new();
    for number in 0..count {
        let piece = database.with(|db| db.get(piece_key(key, number)))?;
        joined.extend_from_slice(&piece.ok_or_else(|| Error::internal("index: a piece is lost"))?);
    }
    expanded(&joined)
}

fn expanded(compressed: &[u8]) -> Result<Bytes> {
    let value = lz4_flex::decompress_size_prepended(compressed);
    Ok(value.map_err(|error| Error::internal(format!("index: {error}")))?.into())
}

fn piece_count(stored: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(stored.strip_prefix(&IN_PIECES)?.try_into().ok()?))
}

fn piece_key(key: &[u8], number: u32) -> Vec<u8> {
    [&PIECE_PREFIX, key, &number.to_be_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn values_of_any_size_replace_each_other_and_leave_no_piece_and_no_file() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(folder.path()).unwrap();
        let set = |key: &[u8], value: Option<&[u8]>| {
            database.apply(writes_for(&database, key, value).unwrap()).unwrap();
        };
        let mut random = SmallRng::seed_from_u64(1);
        let keys = [&b"\x05"[..], b"\x05\0", b"\x05\0\0\0\0"];
        for length in [0, 300_000, PIECE_BYTES - 30, PIECE_BYTES, 20_000, 9000, 5, 200_000] {
            for key in keys {
                let mut value = vec![0; length];
                random.fill(&mut value[..]);
                set(key, Some(&value));
                let stored = database.with(|db| db.get(key)).unwrap().unwrap();
                assert!(read(&database, key, &stored).unwrap() == value, "{length}");
            }
        }
        database.flush().unwrap();
        assert_eq!(std::fs::read_dir(folder.path().join("blobs")).unwrap().count(), 0);
        keys.iter().for_each(|key| set(key, None));
        assert!(database.with(|db| db.first()).unwrap().is_none());
    }
}
