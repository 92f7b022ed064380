//! What a model's file says of itself: its inputs and its metadata.

use std::{collections::HashMap, fmt::Debug};

use ort::{
    session::{Session, SessionInputValue},
    value::{Outlet, PrimitiveTensorElementType, Tensor, TensorElementType},
};

use super::tensor::without_port;
use crate::domain::{
    Error, Result, Size,
    manifest::{Element, Input},
};

/// What a model may take beside its picture. Each is fed so that boxes come in the pixels of the
/// model's own input.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Extra {
    /// RT-DETR and D-FINE multiply their boxes by it.
    WidthAndHeight,
    /// These two are PaddleDetection's.
    HeightAndWidth,
    Scale,
    /// Which pixels are picture. All are, since DETR's pictures are stretched and not padded.
    Mask,
}

const EXTRAS: [(&str, Extra); 4] = [
    ("orig_target_sizes", Extra::WidthAndHeight),
    ("im_shape", Extra::HeightAndWidth),
    ("scale_factor", Extra::Scale),
    ("pixel_mask", Extra::Mask),
];

const MOST_MASK_VALUES: usize = 4096 * 4096;

struct ExtraInput {
    kind: Extra,
    element: Option<TensorElementType>,
    shape: Vec<i64>,
}

/// What each of a model's inputs is given, in their order.
pub struct Feeds {
    picture: usize,
    extras: Vec<ExtraInput>,
}

impl Feeds {
    pub fn of(session: &Session) -> Result<Self> {
        let inputs = session.inputs();
        let (mut pictures, mut extras) = (Vec::new(), Vec::new());
        for (place, input) in inputs.iter().enumerate() {
            let (element, shape) = (input.dtype().tensor_type(), shape_of(input));
            match EXTRAS.iter().find(|(name, _)| *name == input.name()) {
                Some(&(_, kind)) => extras.push(ExtraInput { kind, element, shape }),
                None => pictures.push((place, shape.len())),
            }
        }
        if let [(picture, 4)] = pictures[..] {
            return Ok(Self { picture, extras });
        }
        let mut described = Vec::new();
        for input in inputs {
            described.push(format!("`{}` {:?}", input.name(), shape_of(input)));
        }
        Err(Error::invalid(format!(
            "the model takes {}; camgate feeds one picture with four axes, and no other input \
             but `{}`",
            described.join(" and "),
            EXTRAS.map(|(name, _)| name).join("`, `")
        )))
    }

    pub fn values<'a>(
        &self,
        picture: SessionInputValue<'a>,
        size: Size,
    ) -> Result<Vec<SessionInputValue<'a>>> {
        let mut values = self.extras.iter().map(|it| it.value(size)).collect::<Result<Vec<_>>>()?;
        values.insert(self.picture, picture);
        Ok(values)
    }

    fn has(&self, kind: Extra) -> bool {
        self.extras.iter().any(|extra| extra.kind == kind)
    }
}

impl ExtraInput {
    fn value<'a>(&self, Size { width, height }: Size) -> Result<SessionInputValue<'a>> {
        let (shape, numbers) = match self.kind {
            Extra::WidthAndHeight => (vec![1, 2], vec![width, height]),
            Extra::HeightAndWidth => (vec![1, 2], vec![height, width]),
            Extra::Scale => (vec![1, 2], vec![1, 1]),
            Extra::Mask => {
                // An export may have fixed it at any size, since the graph resizes it.
                let free = [width, height].into_iter().chain(std::iter::repeat(1));
                let side =
                    |(stated, free): (&i64, u32)| usize::try_from(*stated).unwrap_or(free as usize);
                let mut shape = Vec::from_iter(self.shape.iter().rev().zip(free).map(side));
                shape.reverse();
                let count = shape.iter().try_fold(1usize, |count, side| count.checked_mul(*side));
                let count = count.filter(|count| *count <= MOST_MASK_VALUES);
                (shape, vec![1; count.ok_or_else(|| Error::invalid("`pixel_mask` is too large"))?])
            }
        };
        let numbers = numbers.into_iter();
        Ok(match self.element {
            Some(TensorElementType::Int32) => tensor(shape, numbers.map(|it| it as i32))?,
            Some(TensorElementType::Float32) => tensor(shape, numbers.map(|it| it as f32))?,
            Some(TensorElementType::Uint8) => tensor(shape, numbers.map(|it| it as u8))?,
            Some(TensorElementType::Bool) => tensor(shape, numbers.map(|it| it != 0))?,
            _ => tensor(shape, numbers.map(i64::from))?,
        })
    }
}

fn tensor<'a, T: PrimitiveTensorElementType + Debug + Clone + 'static>(
    shape: Vec<usize>,
    values: impl Iterator<Item = T>,
) -> Result<SessionInputValue<'a>> {
    Ok(Tensor::from_array((shape, Vec::from_iter(values)))?.into())
}

pub struct Signature {
    /// The picture's shape. A dimension that the file leaves free is -1.
    pub input: Vec<i64>,
    pub element: Element,
    pub input_name: String,
    pub takes_sizes: bool,
    pub takes_scale: bool,
    output_names: Vec<String>,
    notes: HashMap<String, String>,
}

impl Signature {
    pub fn of(session: &Session, feeds: &Feeds) -> Result<Self> {
        let picture = &session.inputs()[feeds.picture];
        let element = match picture.dtype().tensor_type() {
            Some(TensorElementType::Float32) => Element::Float32,
            Some(TensorElementType::Float16) => Element::Float16,
            Some(TensorElementType::Uint8) => Element::Uint8,
            other => {
                let other = other.unwrap_or(TensorElementType::Undefined);
                return Err(Error::invalid(format!(
                    "the model's input is {other:?}, not float32, float16 or uint8"
                )));
            }
        };
        let metadata = session.metadata()?;
        let mut notes = HashMap::new();
        for key in metadata.custom_keys()? {
            if let Some(value) = metadata.custom(&key) {
                notes.insert(key, value);
            }
        }
        Ok(Self {
            input: shape_of(picture),
            element,
            input_name: picture.name().into(),
            takes_sizes: feeds.has(Extra::WidthAndHeight),
            takes_scale: feeds.has(Extra::Scale),
            output_names: session.outputs().iter().map(|output| output.name().into()).collect(),
            notes,
        })
    }

    pub fn note(&self, key: &str) -> Option<&str> {
        self.notes.get(key).map(String::as_str)
    }

    /// The whole numbers in a note such as `[640, 480]`.
    pub fn noted_numbers(&self, key: &str) -> Vec<u16> {
        let parts = self.note(key).unwrap_or_default().split([',', '[', ']', '(', ')']);
        parts.filter_map(|part| part.trim().parse().ok()).collect()
    }

    pub fn has_outputs(&self, names: &[&str]) -> bool {
        names
            .iter()
            .all(|name| self.output_names.iter().any(|output| without_port(output) == *name))
    }

    /// Fails if the model does not take what `input` makes.
    pub fn check(&self, input: &Input) -> Result<()> {
        let made = input.shape(input.size());
        let mut sides = self.input.iter().zip(made);
        let fits = sides.all(|(taken, made)| *taken < 0 || *taken as usize == made);
        if fits && self.element == input.element {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "the manifest makes an input of {:?} {made:?}, and the model's is {:?} {:?}",
            input.element, self.element, self.input
        )))
    }
}

fn shape_of(outlet: &Outlet) -> Vec<i64> {
    outlet.dtype().tensor_shape().map(|shape| shape.to_vec()).unwrap_or_default()
}
