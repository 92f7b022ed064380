//! One model's embeddings, in a file of equal rows.
//!
//! They can always be made again from the media, so they are not in the journal, and a row that a
//! power cut damaged is passed over.

use std::{
    collections::HashMap,
    fs::{self, File},
    hash::{DefaultHasher, Hash, Hasher},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::{Buf, BufMut};
use half::f16;
use parking_lot::Mutex;

use crate::domain::{Crop, Error, Id, MediaId, Rect, Result};

const CROP_BYTES: usize = 52;
const CHECKSUM_BYTES: usize = 4;
const ROWS_PER_READ: u32 = 256;

/// A vector's place in its file.
pub type Row = u32;

pub struct Vectors {
    path: PathBuf,
    file: File,
    dimensions: usize,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    rows: HashMap<u64, Row>,
    next: Row,
}

impl Vectors {
    pub fn open(path: PathBuf, dimensions: usize) -> Result<Self> {
        path.parent().map(fs::create_dir_all).transpose()?;
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
        let vectors = Self { path, file, dimensions, index: Mutex::default() };
        vectors.index.lock().next =
            (vectors.file.metadata()?.len() / vectors.row_bytes() as u64) as Row;
        let mut rows = HashMap::new();
        vectors.each(|row, crop, _| {
            rows.insert(key(crop), row);
            Ok(())
        })?;
        vectors.index.lock().rows = rows;
        Ok(vectors)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn dimensions(&self) -> usize {
        self.dimensions
    }

    pub fn count(&self) -> Row {
        self.index.lock().next
    }

    pub fn find(&self, crop: Crop) -> Option<Row> {
        self.index.lock().rows.get(&key(crop)).copied()
    }

    pub fn add(&self, crop: Crop, vector: &[f32]) -> Result<Row> {
        if vector.len() != self.dimensions {
            return Err(Error::invalid("the model's vectors are not all of one length"));
        }
        let (mut bytes, Rect { x0, y0, x1, y1 }) =
            (Vec::new(), crop.rect.unwrap_or(Rect { x0: 0, y0: 0, x1: 0, y1: 0 }));
        [*crop.media_id, crop.origin].iter().for_each(|id| bytes.put_u128(id.rank()));
        [crop.frame.unwrap_or(u32::MAX), x0, y0, x1, y1].iter().for_each(|it| bytes.put_u32(*it));
        bytes.extend(vector.iter().flat_map(|it| f16::from_f32(*it).to_le_bytes()));
        bytes.put_u32(crc32fast::hash(&bytes));

        let index = &mut *self.index.lock();
        if let Some(row) = index.rows.get(&key(crop)) {
            return Ok(*row);
        }
        self.file.write_all_at(&bytes, self.offset(index.next))?;
        index.rows.insert(key(crop), index.next);
        index.next += 1;
        Ok(index.next - 1)
    }

    pub fn get(&self, row: Row) -> Result<(Crop, Vec<f32>)> {
        let (mut bytes, mut vector) = (vec![0; self.row_bytes()], Vec::new());
        self.file.read_exact_at(&mut bytes, self.offset(row))?;
        let damaged =
            || Error::internal(format!("row {row} of {} is damaged", self.path.display()));
        Ok((decode(&bytes, &mut vector).ok_or_else(damaged)?, vector))
    }

    /// Every whole row, oldest first.
    pub fn each(&self, mut take: impl FnMut(Row, Crop, &[f32]) -> Result<()>) -> Result<()> {
        let (count, mut block, mut vector) = (self.count(), Vec::new(), Vec::new());
        for first in (0..count).step_by(ROWS_PER_READ as usize) {
            block.resize(ROWS_PER_READ.min(count - first) as usize * self.row_bytes(), 0);
            self.file.read_exact_at(&mut block, self.offset(first))?;
            for (row, bytes) in (first..).zip(block.chunks_exact(self.row_bytes())) {
                decode(bytes, &mut vector).map(|crop| take(row, crop, &vector)).transpose()?;
            }
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.file.sync_data()?)
    }

    /// Replaces the file by one with only some rows. Whoever holds this one goes on reading it.
    pub fn rewritten(&self, mut keep: impl FnMut(Row, Crop) -> Result<bool>) -> Result<Self> {
        let draft = self.path.with_extension("new");
        File::create(&draft)?;
        let new = Self::open(draft, self.dimensions)?;
        self.each(|row, crop, vector| {
            keep(row, crop)?.then(|| new.add(crop, vector)).transpose().map(drop)
        })?;
        new.sync()?;
        fs::rename(&new.path, &self.path)?;
        Ok(Self { path: self.path.clone(), ..new })
    }

    fn row_bytes(&self) -> usize {
        CROP_BYTES + self.dimensions * size_of::<f16>() + CHECKSUM_BYTES
    }

    fn offset(&self, row: Row) -> u64 {
        u64::from(row) * self.row_bytes() as u64
    }
}

fn key(crop: Crop) -> u64 {
    let mut hasher = DefaultHasher::new();
    (crop.media_id, crop.frame, crop.rect).hash(&mut hasher);
    hasher.finish()
}

fn decode(row: &[u8], vector: &mut Vec<f32>) -> Option<Crop> {
    let (mut bytes, _) = row
        .split_last_chunk()
        .filter(|(bytes, checksum)| crc32fast::hash(bytes) == u32::from_be_bytes(**checksum))?;
    let [media_id, origin] = [(); 2].map(|()| Id::from_rank(bytes.get_u128()));
    let [frame, x0, y0, x1, y1] = [(); 5].map(|()| bytes.get_u32());
    vector.clear();
    vector.extend(bytes.as_chunks().0.iter().map(|it| f16::from_le_bytes(*it).to_f32()));
    Some(Crop {
        media_id: MediaId(media_id),
        frame: (frame != u32::MAX).then_some(frame),
        rect: (x1 > x0).then_some(Rect { x0, y0, x1, y1 }),
        origin,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, ..crate::seeded() })]

        #[test]
        fn damage_costs_only_the_rows_that_it_touches(count in 1..300u32, cut in 0..62usize, flipped: prop::sample::Index) {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("vectors");
            let crop = |n: u32| Crop {
                media_id: MediaId(Id::from_rank(n.into())),
                frame: n.is_multiple_of(2).then_some(n),
                rect: n.is_multiple_of(3).then_some(Rect { x0: n, y0: 0, x1: n + 1, y1: 9 }),
                origin: Id::from_rank(7),
            };
            let vectors = Vectors::open(path.clone(), 3).unwrap();
            (0..count).for_each(|n| drop(vectors.add(crop(n), &[n as f32, -0.5, 0.25])));
            let mut bytes = fs::read(&path).unwrap();
            let flipped = flipped.index(bytes.len());
            bytes[flipped] ^= 1;
            fs::write(&path, &bytes[..bytes.len() - cut]).unwrap();

            let vectors = Vectors::open(path, 3).unwrap();
            for n in 0..count {
                let is_hit = n as usize == flipped / 62 || n == count - 1 && cut > 0;
                prop_assert_eq!(vectors.find(crop(n)).is_none(), is_hit);
            }
            for n in 0..count {
                let vector = vec![n as f32, -0.5, 0.25];
                prop_assert_eq!(vectors.get(vectors.add(crop(n), &vector).unwrap()).unwrap(), (crop(n), vector));
            }
        }
    }
}
