//! Folding weights that lie beside a model into it, so that a version is always one file.

use std::{
    fs::File,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Component, Path, PathBuf},
};

use prost::encoding::{bytes, uint64};

use super::proto::{
    ENTRY_KEY, ENTRY_VALUE, GRAPH_NODE, MODEL_GRAPH, TENSOR_DATA_LOCATION, TENSOR_EXTERNAL_DATA,
    TENSOR_RAW_DATA, edit, number_of, values_of,
};
use crate::domain::{Error, Kind, Result};

/// Protobuf holds no more in one file.
const LARGEST_FILE: u64 = i32::MAX as u64;
/// Graphs can hold graphs, and each level costs stack. Protobuf's own readers stop here too.
const DEEPEST: usize = 100;

const LOCATION_INSIDE: u64 = 0;

/// The files that came with a model.
pub trait WeightFiles {
    /// An open file, and which of its bytes are the file at `path`. That path is relative to the
    /// model's folder and has no `..`. `None` if there is no such file.
    fn open(&self, path: &Path) -> Result<Option<(File, Range<u64>)>>;
}

/// The model with all its weights inside, of at most `limit` bytes. `None` if they are already.
pub fn fold_weights(onnx: &[u8], files: &dyn WeightFiles, limit: u64) -> Result<Option<Vec<u8>>> {
    // Every reference to a file has this key, so most models need no closer look.
    if memchr::memmem::find(onnx, b"location").is_none() {
        return Ok(None);
    }
    let room = limit.min(LARGEST_FILE).saturating_sub(onnx.len() as u64);
    let mut folding = Folding { files, room, has_folded: false };
    let folded = folding.message(Message::Model, onnx, 0)?;
    Ok(folding.has_folded.then_some(folded))
}

/// The kinds of message on the way from a model to its tensors.
#[derive(Clone, Copy, PartialEq)]
enum Message {
    Model,
    Function,
    Graph,
    Node,
    Attribute,
    SparseTensor,
    Tensor,
}

impl Message {
    /// What its field of this number in onnx.proto holds, if that can lead to a tensor.
    fn field(self, number: u32) -> Option<Self> {
        match (self, number) {
            (Self::Model, MODEL_GRAPH) | (Self::Attribute, 6 | 11) => Some(Self::Graph),
            (Self::Model, 25) => Some(Self::Function),
            (Self::Graph, GRAPH_NODE) | (Self::Function, 7) => Some(Self::Node),
            (Self::Node, 5) | (Self::Function, 11) => Some(Self::Attribute),
            (Self::Graph, 15) | (Self::Attribute, 22 | 23) => Some(Self::SparseTensor),
            (Self::Graph, 5) | (Self::Attribute, 5 | 10) | (Self::SparseTensor, 1 | 2) => {
                Some(Self::Tensor)
            }
            _ => None,
        }
    }
}

struct Folding<'a> {
    files: &'a dyn WeightFiles,
    /// How many more bytes the model may take in. Tensors can name the same bytes many times.
    room: u64,
    has_folded: bool,
}

impl Folding<'_> {
    fn message(&mut self, kind: Message, message: &[u8], depth: usize) -> Result<Vec<u8>> {
        if depth > DEEPEST {
            return Err(Error::invalid("the model's graphs are nested too deep"));
        }
        if kind == Message::Tensor {
            return self.tensor(message);
        }
        edit(message, &mut |number, value| match kind.field(number) {
            Some(inner) => self.message(inner, value, depth + 1).map(Some),
            None => Ok(Some(value.to_vec())),
        })
    }

    fn tensor(&mut self, tensor: &[u8]) -> Result<Vec<u8>> {
        let is_inside = number_of(tensor, TENSOR_DATA_LOCATION)? == LOCATION_INSIDE;
        if is_inside && values_of(tensor, TENSOR_EXTERNAL_DATA)?.is_empty() {
            return Ok(tensor.to_vec());
        }
        // A reference goes even where it is not in force, so that ONNX Runtime never sees a path.
        let mut folded = edit(tensor, &mut |number, value| {
            Ok((number != TENSOR_EXTERNAL_DATA).then(|| value.to_vec()))
        })?;
        if !is_inside {
            let weights = self.read(&Reference::of(tensor)?)?;
            bytes::encode(TENSOR_RAW_DATA, &weights, &mut folded);
            uint64::encode(TENSOR_DATA_LOCATION, &LOCATION_INSIDE, &mut folded);
        }
        self.has_folded = true;
        Ok(folded)
    }

    fn read(&mut self, reference: &Reference) -> Result<Vec<u8>> {
        let name = reference.path.display();
        let Some((file, span)) = self.files.open(&reference.path)? else {
            return Err(Error::invalid(format!(
                "the model keeps its weights in `{name}`, which did not come with it; put that \
                 file beside the .onnx file, in its folder, archive or form"
            )));
        };
        let cut_short =
            || Error::invalid(format!("`{name}` is cut short, or belongs to another model"));
        let rest = (span.end - span.start).checked_sub(reference.offset).ok_or_else(cut_short)?;
        let length = reference.length.unwrap_or(rest);
        if length > rest {
            return Err(cut_short());
        }
        self.room = self.room.checked_sub(length).ok_or_else(|| {
            Kind::TooLarge
                .because("with its weights, the model is larger than limits.model or than 2 GiB")
        })?;
        let mut weights = vec![0; length as usize];
        file.read_exact_at(&mut weights, span.start + reference.offset)?;
        Ok(weights)
    }
}

/// Where one tensor's weights are.
struct Reference {
    path: PathBuf,
    offset: u64,
    /// `None` is up to the file's end.
    length: Option<u64>,
}

impl Reference {
    fn of(tensor: &[u8]) -> Result<Self> {
        let mut reference = Self { path: PathBuf::new(), offset: 0, length: None };
        for entry in values_of(tensor, TENSOR_EXTERNAL_DATA)? {
            let value = values_of(entry, ENTRY_VALUE)?.pop().unwrap_or_default();
            let value = String::from_utf8_lossy(value);
            let number =
                || value.parse().map_err(|_| Error::invalid("the place of a weight is no number"));
            match values_of(entry, ENTRY_KEY)?[..] {
                [b"location"] => reference.path = within_folder(&value)?,
                [b"offset"] => reference.offset = number()?,
                [b"length"] => reference.length = Some(number()?),
                _ => {}
            }
        }
        Ok(reference)
    }
}

fn within_folder(location: &str) -> Result<PathBuf> {
    let mut path = PathBuf::new();
    // A model that was exported on Windows may have its separators.
    for component in Path::new(&location.replace('\\', "/")).components() {
        match component {
            Component::Normal(name) => path.push(name),
            Component::CurDir => {}
            _ => {
                return Err(Error::invalid(format!(
                    "the model keeps its weights in `{location}`, which is outside its folder"
                )));
            }
        }
    }
    Ok(path)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::prelude::*;

    use super::*;

    /// Every path is these bytes, which lie behind three others in their file.
    struct Anywhere(Vec<u8>);

    impl WeightFiles for Anywhere {
        fn open(&self, path: &Path) -> Result<Option<(File, Range<u64>)>> {
            assert!(path.components().all(|part| matches!(part, Component::Normal(_))), "{path:?}");
            let mut file = tempfile::tempfile()?;
            file.write_all(&[b"abc", &self.0[..], b"xyz"].concat())?;
            Ok(Some((file, 3..3 + self.0.len() as u64)))
        }
    }

    fn nested(path: &[u32], mut value: Vec<u8>) -> Vec<u8> {
        for number in path.iter().rev() {
            let mut outer = Vec::new();
            bytes::encode(*number, &value, &mut outer);
            value = outer;
        }
        value
    }

    fn outside(location: &str, offset: usize, length: usize) -> Vec<u8> {
        let mut tensor = Vec::new();
        uint64::encode(TENSOR_DATA_LOCATION, &1, &mut tensor);
        let (offset, length) = (offset.to_string(), length.to_string());
        for (key, value) in [("location", location), ("offset", &offset), ("length", &length)] {
            let entry = [nested(&[ENTRY_KEY], key.into()), nested(&[ENTRY_VALUE], value.into())];
            tensor.extend(nested(&[TENSOR_EXTERNAL_DATA], entry.concat()));
        }
        tensor
    }

    /// An initializer, a constant, one in a branch, a sparse one, and a function's constant.
    const PLACES: [&[u32]; 5] =
        [&[7, 5], &[7, 1, 5, 5], &[7, 1, 5, 6, 5], &[7, 15, 1], &[25, 7, 5, 5]];

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_tensor_gets_just_its_own_bytes_wherever_it_is(
            data in prop::collection::vec(any::<u8>(), 0..40),
            (offset, length, place) in (0..20usize, 0..20usize, 0..PLACES.len()),
        ) {
            let onnx = nested(PLACES[place], outside("./w.data", offset, length));
            let folded = fold_weights(&onnx, &Anywhere(data.clone()), u64::MAX);
            let Some(expected) = data.get(offset..offset + length) else {
                prop_assert!(folded.unwrap_err().message.contains("cut short"));
                return Ok(());
            };
            let folded = folded.unwrap().unwrap();
            let mut tensor = &folded[..];
            for number in PLACES[place] {
                tensor = values_of(tensor, *number).unwrap()[0];
            }
            prop_assert_eq!(values_of(tensor, TENSOR_RAW_DATA).unwrap(), [expected]);
            prop_assert_eq!(number_of(tensor, TENSOR_DATA_LOCATION).unwrap(), LOCATION_INSIDE);
        }

        #[test]
        fn no_path_and_no_damage_leads_outside_the_folder(
            location in r"(\.\.|\.|/|\\|w){0,6}",
            damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..3),
        ) {
            let mut onnx = nested(PLACES[2], outside(&location, 0, 2));
            for (index, byte) in damage {
                *index.get_mut(&mut onnx) = byte;
            }
            // `Anywhere` checks each path that it is asked for.
            let _ = fold_weights(&onnx, &Anywhere(vec![1, 2]), 1000);
        }
    }

    #[test]
    fn bytes_that_are_named_twice_count_twice() {
        let onnx = nested(PLACES[0], outside("w", 0, 500)).repeat(2);
        let fold = |limit| fold_weights(&onnx, &Anywhere(vec![0; 500]), onnx.len() as u64 + limit);
        assert!(fold(1000).is_ok());
        assert_eq!(fold(999).unwrap_err().kind, Kind::TooLarge);
    }

    #[test]
    fn graphs_within_graphs_have_an_end() {
        let path = [vec![7], [1, 5, 6].repeat(2000), vec![5]].concat();
        let folded = fold_weights(&nested(&path, outside("w", 0, 0)), &Anywhere(vec![]), u64::MAX);
        assert!(folded.unwrap_err().message.contains("too deep"));
    }
}
