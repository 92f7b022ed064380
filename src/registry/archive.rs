//! Unpacking a `.tar.gz` or a `.zip` that holds a model.
//!
//! Nothing is ever written under a name from the archive, so no entry can reach outside.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    ops::Range,
    os::unix::fs::FileExt,
    path::{Component, Path, PathBuf},
};

use flate2::read::GzDecoder;
use zip::ZipArchive;

use crate::{
    domain::{Error, Result},
    infer::WeightFiles,
};

const GZIP: &[u8] = b"\x1f\x8b";
const ZIP: &[u8] = b"PK\x03\x04";
const LARGEST_TEXT: u64 = 1 << 20;
/// An exporter may write a file for each tensor.
const MOST_ENTRIES: usize = 4096;
/// Weights hardly compress. A small archive may unpack to the second number whatever its size.
const MOST_TIMES_LARGER: u64 = 20;
const ALWAYS_UNPACKED: u64 = 32 << 20;
const TOO_LARGE: &str = "unpacks to more than limits.model, or to over 20 times its size";
const BLOCK_BYTES: u64 = 1 << 20;

/// Is asked before so many more bytes are written to the disk.
pub type LetWrite<'a> = &'a mut dyn FnMut(u64) -> Result<()>;

/// All of an archive's files but the model, one after another in a file that has no name.
pub struct Archive {
    contents: File,
    entries: Vec<(PathBuf, Range<u64>)>,
    /// Where the model lay in the archive, once it has been seen.
    model_folder: Option<PathBuf>,
    /// How many more bytes may be unpacked.
    room: u64,
}

impl Archive {
    /// By a file's first bytes.
    pub fn is_one(start: &[u8]) -> bool {
        start.starts_with(GZIP) || start.starts_with(ZIP)
    }

    /// Writes the model to `onnx`. `None` if `upload` is no archive.
    pub fn unpack(
        upload: &Path,
        onnx: &Path,
        limit: u64,
        let_write: LetWrite,
    ) -> Result<Option<Self>> {
        let mut file = File::open(upload)?;
        let mut magic = Vec::new();
        (&file).take(4).read_to_end(&mut magic)?;
        file.rewind()?;
        if !Self::is_one(&magic) {
            return Ok(None);
        }
        let contents = tempfile::tempfile_in(onnx.parent().unwrap_or(onnx))?;
        let room = limit.min(ALWAYS_UNPACKED.max(file.metadata()?.len() * MOST_TIMES_LARGER));
        let mut archive = Self { contents, entries: Vec::new(), model_folder: None, room };
        if magic == ZIP {
            archive.read_zip(file, onnx, let_write)?;
        } else {
            archive.read_tar(file, onnx, let_write)?;
        }
        if archive.model_folder.is_none() {
            return Err(Error::invalid(
                "the archive holds no .onnx file; a PyTorch checkpoint must be exported to ONNX first",
            ));
        }
        Ok(Some(archive))
    }

    /// A small file, in any folder and any letter case.
    pub fn text(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let wanted = base_name(Path::new(name));
        for (path, span) in &self.entries {
            if base_name(path) == wanted && span.end - span.start <= LARGEST_TEXT {
                let mut text = vec![0; (span.end - span.start) as usize];
                self.contents.read_exact_at(&mut text, span.start)?;
                return Ok(Some(text));
            }
        }
        Ok(None)
    }

    fn read_tar(&mut self, file: File, onnx: &Path, let_write: LetWrite) -> Result<()> {
        let mut tar = tar::Archive::new(GzDecoder::new(file).take(self.room));
        for entry in tar.entries().map_err(damaged)?.take(MOST_ENTRIES) {
            let mut entry = entry.map_err(damaged)?;
            if entry.header().entry_type().is_file() {
                let path = entry.path().map_err(damaged)?.into_owned();
                self.take(&path, &mut entry, onnx, let_write)?;
            }
        }
        // The checksum is at the very end.
        let mut rest = tar.into_inner();
        io::copy(&mut rest, &mut io::sink()).map_err(damaged)?;
        if rest.limit() == 0 { Err(too_large()) } else { Ok(()) }
    }

    fn read_zip(&mut self, file: File, onnx: &Path, let_write: LetWrite) -> Result<()> {
        let damaged_zip = |error| damaged(io::Error::other(error));
        let mut zip = ZipArchive::new(file).map_err(damaged_zip)?;
        for index in 0..zip.len().min(MOST_ENTRIES) {
            let mut entry = zip.by_index(index).map_err(damaged_zip)?;
            if entry.is_file() {
                let path =
                    PathBuf::from(String::from_utf8_lossy(entry.name_raw()).replace('\\', "/"));
                self.take(&path, &mut entry, onnx, let_write)?;
            }
        }
        Ok(())
    }

    fn take(
        &mut self,
        path: &Path,
        content: &mut dyn Read,
        onnx: &Path,
        let_write: LetWrite,
    ) -> Result<()> {
        let path: PathBuf = path.components().filter(|part| *part != Component::CurDir).collect();
        let name = base_name(&path);
        // macOS adds a hidden `._name` for each file.
        if name.starts_with('.') {
            return Ok(());
        }
        let mut content = content.take(self.room.saturating_add(1));
        let length = if name.ends_with(".onnx") {
            let folder = path.parent().unwrap_or(&path).to_owned();
            if self.model_folder.replace(folder).is_some() {
                return Err(Error::invalid("the archive holds more than one .onnx file"));
            }
            copy(&mut content, &mut File::create(onnx)?, let_write)?
        } else {
            let start = self.contents.stream_position()?;
            let length = copy(&mut content, &mut self.contents, let_write)?;
            self.entries.push((path, start..start + length));
            length
        };
        self.room = self.room.checked_sub(length).ok_or_else(too_large)?;
        Ok(())
    }
}

impl WeightFiles for Archive {
    fn open(&self, path: &Path) -> Result<Option<(File, Range<u64>)>> {
        let wanted = self.model_folder.clone().unwrap_or_default().join(path);
        match self.entries.iter().find(|(path, _)| *path == wanted) {
            Some((_, span)) => Ok(Some((self.contents.try_clone()?, span.clone()))),
            None => Ok(None),
        }
    }
}

fn copy(content: &mut impl Read, file: &mut File, let_write: LetWrite) -> Result<u64> {
    let (mut block, mut length) = (Vec::new(), 0);
    while content.take(BLOCK_BYTES).read_to_end(&mut block).map_err(damaged)? > 0 {
        let_write(block.len() as u64)?;
        file.write_all(&block)?;
        length += block.len() as u64;
        block.clear();
    }
    Ok(length)
}

fn damaged(error: io::Error) -> Error {
    Error::invalid(format!("the archive is damaged, cut short, or {TOO_LARGE}: {error}"))
}

fn too_large() -> Error {
    Error::invalid(format!("the archive {TOO_LARGE}"))
}

fn base_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}
