//! A model as it is handed over: a bare ONNX file or an archive, and what came beside it.

use std::{
    fs::{self, File},
    io::{self, Write},
    ops::Range,
    path::{Path, PathBuf},
};

use serde_json::{Map, Value, json};
use zip::{ZipWriter, write::SimpleFileOptions};

use super::archive::{Archive, LetWrite};
use crate::{
    domain::{Error, Manifest, Name, Result},
    infer::{Draft, Labels, WeightFiles, fold_weights},
};

pub const PACKED_MODEL: &str = "model.onnx";

const INPUT_KEYS: [&str; 10] =
    ["width", "height", "layout", "type", "color", "scale", "mean", "std", "resize", "rectangular"];
const OUTPUT_KEYS: [&str; 6] =
    ["head", "activation", "first_class", "extra_values", "anomaly_threshold", "map_share"];

/// What came beside the upload, which beats what is inside it.
pub struct Extras {
    pub manifest: Option<Vec<u8>>,
    pub labels: Option<Vec<u8>>,
    /// Single keys of the manifest, by the names of a form's fields.
    pub fields: Map<String, Value>,
    pub weights: Beside,
}

/// Where the weights of a bare ONNX file may be.
pub enum Beside {
    /// The other files of a form: the name that each was sent under, and where it is now.
    Uploads(Vec<(String, PathBuf)>),
    Folder(PathBuf),
}

impl Beside {
    /// The folder that `model` lies in.
    pub fn file(model: &Path) -> Result<Self> {
        let model = std::path::absolute(model)?;
        Ok(Self::Folder(model.parent().unwrap_or(&model).canonicalize()?))
    }

    fn find(&self, path: &Path) -> Result<Option<PathBuf>> {
        match self {
            Self::Uploads(files) => {
                let sent = files.iter().find(|(name, _)| path.ends_with(name));
                Ok(sent.map(|(_, file)| file.clone()))
            }
            Self::Folder(folder) => match folder.join(path).canonicalize() {
                Ok(file) if !file.starts_with(folder) => Err(Error::invalid(format!(
                    "`{}` is a link to a place outside the model's folder; copy the file there",
                    path.display()
                ))),
                Ok(file) if file.is_file() => Ok(Some(file)),
                _ => Ok(None),
            },
        }
    }
}

impl WeightFiles for Beside {
    fn open(&self, path: &Path) -> Result<Option<(File, Range<u64>)>> {
        let Some(found) = self.find(path)? else { return Ok(None) };
        let file = File::open(found).map_err(|error| Error::from(error).within(path.display()))?;
        let length = file.metadata()?.len();
        Ok(Some((file, 0..length)))
    }
}

/// The model at `file` with the weights from its folder inside it. `None` if it needs none of them.
pub fn with_weights(file: &Path) -> Result<Option<Vec<u8>>> {
    let bytes = fs::read(file)?;
    if Archive::is_one(&bytes) {
        return Ok(None);
    }
    // The daemon that gets it has a limit of its own.
    fold_weights(&bytes, &Beside::file(file)?, u64::MAX)
}

/// Leaves the model at `onnx` as one file, and returns what is known about it. `upload` is used up.
pub fn open(
    upload: &Path,
    onnx: &Path,
    extras: Extras,
    limit: u64,
    let_write: LetWrite,
) -> Result<Draft> {
    let archive = Archive::unpack(upload, onnx, limit, let_write)?;
    let weights: &dyn WeightFiles = match &archive {
        Some(archive) => archive,
        None => {
            fs::rename(upload, onnx)?;
            &extras.weights
        }
    };
    if let Some(folded) = fold_weights(&fs::read(onnx)?, weights, limit)? {
        let_write(folded.len() as u64)?;
        fs::remove_file(onnx)?;
        fs::write(onnx, folded)?;
    }
    let packed = |name: &str| archive.as_ref().map_or(Ok(None), |archive| archive.text(name));

    let packed_manifest = packed("manifest.toml")?.or(packed("manifest.json")?);
    let mut document = json!({});
    for manifest in packed_manifest.iter().chain(&extras.manifest) {
        merge(&mut document, Draft::document(manifest).map_err(|error| error.within("manifest"))?);
    }
    merge(&mut document, as_manifest(&extras.fields));
    let mut draft = Draft::parse(document).map_err(|error| error.within("manifest"))?;

    let packed_labels = match &draft.labels {
        Some(Labels::File(name)) => packed(name)?,
        Some(_) => None,
        None => packed("labels.txt")?.or(packed("label_map.pbtxt")?),
    };
    if let Some(bytes) = extras.labels.or(packed_labels) {
        draft.labels = Some(Labels::read(&bytes).map_err(|error| error.within("labels"))?);
    }
    Ok(draft)
}

/// A version as a ZIP file that [`open`] reads.
pub fn pack(name: &Name, manifest: &Manifest, onnx: &Path, sink: impl Write) -> Result<()> {
    let mut document = json!(manifest);
    document["name"] = json!(name);
    // Its labels are in the places of their classes already.
    document["output"]["first_class"] = json!(0);
    let mut archive = ZipWriter::new_stream(sink);
    let options = SimpleFileOptions::default().compression_level(Some(1)).large_file(true);
    archive.start_file("manifest.json", options).map_err(Error::internal)?;
    archive.write_all(document.to_string().as_bytes())?;
    archive.start_file(PACKED_MODEL, options).map_err(Error::internal)?;
    io::copy(&mut File::open(onnx)?, &mut archive)?;
    Ok(archive.finish().map_err(Error::internal)?.flush()?)
}

/// Puts each field in its place in a manifest.
fn as_manifest(fields: &Map<String, Value>) -> Value {
    let mut manifest = json!({ "name": fields.get("name"), "version": fields.get("version") });
    for (table, keys) in [("input", &INPUT_KEYS[..]), ("output", &OUTPUT_KEYS[..])] {
        for key in keys {
            if let Some(value) = fields.get(*key) {
                manifest[table][key] = value.clone();
            }
        }
    }
    if let Some(size) = fields.get("tile_size") {
        manifest["tiling"] = json!({ "size": size, "overlap": fields.get("tile_overlap") });
    }
    manifest
}

fn merge(under: &mut Value, over: Value) {
    match (under, over) {
        (Value::Object(under), Value::Object(over)) => {
            for (key, value) in over {
                merge(under.entry(key).or_insert(Value::Null), value);
            }
        }
        (_, Value::Null) => {}
        (under, over) => *under = over,
    }
}
