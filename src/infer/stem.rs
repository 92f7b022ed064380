//! Folding the `Focus` stem of YOLOX and of early YOLOv5 into one convolution.
//!
//! `Focus` slices a picture into its four interleaved quarters, stacks them, and gives them to a 3x3
//! convolution. A 6x6 convolution of stride 2 on the picture itself adds up the same products, and
//! saves a twentieth of a small model's time.

use prost::encoding::{bytes, int64, string};

use super::proto::{
    ATTRIBUTE_INT, ATTRIBUTE_INTS, ATTRIBUTE_NAME, ATTRIBUTE_TYPE, GRAPH_INITIALIZER, GRAPH_NODE,
    GRAPH_OUTPUT, MODEL_GRAPH, NODE_ATTRIBUTE, NODE_INPUT, NODE_OPERATOR, NODE_OUTPUT,
    TENSOR_DIMENSIONS, TENSOR_NAME, TENSOR_RAW_DATA, TENSOR_TYPE, TYPE_FLOAT, TYPE_INTS,
    VALUE_NAME, edit, edit_at, number_of, numbers_of, values_of,
};
use crate::domain::Result;

const FOLDED_WEIGHTS: &str = "camgate.stem";

/// Any other model stays as it is.
pub fn with_folded_stem(onnx: Vec<u8>) -> Result<Vec<u8>> {
    // A large model is not copied for nothing.
    if all(&onnx, MODEL_GRAPH).into_iter().find_map(Stem::find).is_none() {
        return Ok(onnx);
    }
    edit_at(&onnx, &[MODEL_GRAPH], &mut |graph| {
        let Some(stem) = Stem::find(graph) else { return Ok(graph.to_vec()) };
        let mut folded = edit(graph, &mut |number, value| {
            Ok(match number {
                GRAPH_NODE if value == stem.convolution => Some(stem.folded_convolution()),
                GRAPH_NODE if stem.slicing.contains(&value) => None,
                _ => Some(value.to_vec()),
            })
        })?;
        bytes::encode(GRAPH_INITIALIZER, &stem.folded_weights(), &mut folded);
        Ok(folded)
    })
}

struct Stem<'a> {
    picture: &'a [u8],
    /// The nodes from the picture to the convolution.
    slicing: Vec<&'a [u8]>,
    /// The row and column that each quarter begins at.
    offsets: Vec<(usize, usize)>,
    convolution: &'a [u8],
    /// By filter, quarter, colour, row and column.
    weights: &'a [[u8; 4]],
    filters: usize,
}

impl<'a> Stem<'a> {
    fn find(graph: &'a [u8]) -> Option<Self> {
        let nodes = all(graph, GRAPH_NODE);
        let convolution = *nodes.iter().find(|node| is_a(node, "Conv"))?;
        let is_plain = ints(convolution, "pads") == [1; 4]
            && ints(convolution, "strides") == [1; 2]
            && ints(convolution, "dilations") == [1; 2];
        let [stacked, weights, ..] = all(convolution, NODE_INPUT)[..] else { return None };
        let weights = initializer(graph, weights)?;
        let [filters, 12, 3, 3] = numbers_of(weights, TENSOR_DIMENSIONS).ok()?[..] else {
            return None;
        };
        let (weights, _) = all(weights, TENSOR_RAW_DATA).pop()?.as_chunks();
        let stacking = maker_of(graph, stacked, "Concat")?;
        let axis = number_of(attribute(stacking, "axis")?, ATTRIBUTE_INT).ok()?;
        if !is_plain || axis != 1 || Some(weights.len() as u64) != filters.checked_mul(12 * 3 * 3) {
            return None;
        }

        let (mut slicing, mut offsets, mut pictures) = (vec![stacking], Vec::new(), Vec::new());
        for quarter in all(stacking, NODE_INPUT) {
            let (across, half, column) = every_other(graph, quarter, 3)?;
            let (down, picture, row) = every_other(graph, half, 2)?;
            slicing.extend([across, down]);
            offsets.push((row, column));
            pictures.push(picture);
        }
        let picture = *pictures.first()?;
        let has_each_quarter =
            [(0, 0), (0, 1), (1, 0), (1, 1)].iter().all(|it| offsets.contains(it));
        let filters = filters as usize;
        let stem = Self { picture, slicing, offsets, convolution, weights, filters };
        (pictures == [picture; 4] && has_each_quarter && !stem.feeds_others(graph)).then_some(stem)
    }

    fn feeds_others(&self, graph: &[u8]) -> bool {
        let made: Vec<_> = self.slicing.iter().flat_map(|node| all(node, NODE_OUTPUT)).collect();
        let mut others = all(graph, GRAPH_NODE);
        others.retain(|node| *node != self.convolution && !self.slicing.contains(node));
        let taken = others.into_iter().flat_map(|node| all(node, NODE_INPUT));
        let given = all(graph, GRAPH_OUTPUT).into_iter().flat_map(|output| all(output, VALUE_NAME));
        taken.chain(given).any(|name| made.contains(&name))
    }

    fn folded_convolution(&self) -> Vec<u8> {
        let mut node = Vec::new();
        let bias = all(self.convolution, NODE_INPUT).into_iter().skip(2);
        for input in [self.picture, FOLDED_WEIGHTS.as_bytes()].into_iter().chain(bias) {
            bytes::encode(NODE_INPUT, &input.to_vec(), &mut node);
        }
        for output in all(self.convolution, NODE_OUTPUT) {
            bytes::encode(NODE_OUTPUT, &output.to_vec(), &mut node);
        }
        string::encode(NODE_OPERATOR, &"Conv".into(), &mut node);
        for (name, values) in [("strides", &[2; 2][..]), ("pads", &[2; 4])] {
            let mut attribute = Vec::new();
            string::encode(ATTRIBUTE_NAME, &name.into(), &mut attribute);
            int64::encode_repeated(ATTRIBUTE_INTS, values, &mut attribute);
            int64::encode(ATTRIBUTE_TYPE, &TYPE_INTS, &mut attribute);
            bytes::encode(NODE_ATTRIBUTE, &attribute, &mut node);
        }
        node
    }

    fn folded_weights(&self) -> Vec<u8> {
        let mut folded = vec![[0; 4]; self.weights.len()];
        for (index, kernel) in self.weights.chunks_exact(3 * 3).enumerate() {
            let (filter, quarter, colour) = (index / 12, index % 12 / 3, index % 3);
            let (top, left) = self.offsets[quarter];
            let wide_kernel = &mut folded[(filter * 3 + colour) * 6 * 6..];
            for (place, weight) in kernel.iter().enumerate() {
                wide_kernel[(place / 3 * 2 + top) * 6 + place % 3 * 2 + left] = *weight;
            }
        }
        let mut tensor = Vec::new();
        int64::encode_repeated(TENSOR_DIMENSIONS, &[self.filters as i64, 3, 6, 6], &mut tensor);
        int64::encode(TENSOR_TYPE, &TYPE_FLOAT, &mut tensor);
        string::encode(TENSOR_NAME, &FOLDED_WEIGHTS.into(), &mut tensor);
        bytes::encode(TENSOR_RAW_DATA, &folded.into_flattened(), &mut tensor);
        tensor
    }
}

/// If `name` is every other row or column along `axis`: its node, what it is cut from, and its start.
fn every_other<'a>(graph: &'a [u8], name: &[u8], axis: i64) -> Option<(&'a [u8], &'a [u8], usize)> {
    let node = maker_of(graph, name, "Slice")?;
    let [whole, start, end, axes, step] = all(node, NODE_INPUT)[..] else { return None };
    let number = |name| {
        let raw = all(initializer(graph, name)?, TENSOR_RAW_DATA).pop()?;
        Some(i64::from_le_bytes(raw.try_into().ok()?))
    };
    let fits = number(axes)? == axis && number(step)? == 2 && number(end)? >= i32::MAX.into();
    fits.then_some((node, whole, number(start)?.try_into().ok()?))
}

/// A damaged message has no values here. ONNX Runtime names the damage.
fn all(message: &[u8], field: u32) -> Vec<&[u8]> {
    values_of(message, field).unwrap_or_default()
}

fn is_a(node: &[u8], operator: &str) -> bool {
    all(node, NODE_OPERATOR) == [operator.as_bytes()]
}

fn maker_of<'a>(graph: &'a [u8], name: &[u8], operator: &str) -> Option<&'a [u8]> {
    let makes_it = |node: &&[u8]| all(node, NODE_OUTPUT) == [name] && is_a(node, operator);
    all(graph, GRAPH_NODE).into_iter().find(makes_it)
}

fn initializer<'a>(graph: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    all(graph, GRAPH_INITIALIZER).into_iter().find(|tensor| all(tensor, TENSOR_NAME) == [name])
}

fn attribute<'a>(node: &'a [u8], name: &str) -> Option<&'a [u8]> {
    all(node, NODE_ATTRIBUTE).into_iter().find(|it| all(it, ATTRIBUTE_NAME) == [name.as_bytes()])
}

fn ints(node: &[u8], name: &str) -> Vec<u64> {
    attribute(node, name).and_then(|it| numbers_of(it, ATTRIBUTE_INTS).ok()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(fields: &[(u32, &[u8])]) -> Vec<u8> {
        let mut message = Vec::new();
        for (field, value) in fields {
            bytes::encode(*field, &value.to_vec(), &mut message);
        }
        message
    }

    fn with_numbers(mut message: Vec<u8>, field: u32, numbers: &[i64]) -> Vec<u8> {
        int64::encode_repeated(field, numbers, &mut message);
        message
    }

    /// Such as `out Relu in`, and attributes with their fields.
    fn node(words: &str, attributes: &[(&str, u32, &[i64])]) -> Vec<u8> {
        let fields = [NODE_OUTPUT, NODE_OPERATOR].into_iter().chain([NODE_INPUT; 5]);
        let mut node = message(&Vec::from_iter(fields.zip(words.split(' ').map(str::as_bytes))));
        for (name, field, numbers) in attributes {
            let named = message(&[(ATTRIBUTE_NAME, name.as_bytes())]);
            bytes::encode(NODE_ATTRIBUTE, &with_numbers(named, *field, numbers), &mut node);
        }
        message(&[(GRAPH_NODE, &node)])
    }

    fn tensor(name: &str, dimensions: &[i64], raw: &[u8]) -> Vec<u8> {
        let named = message(&[(TENSOR_NAME, name.as_bytes()), (TENSOR_RAW_DATA, raw)]);
        message(&[(GRAPH_INITIALIZER, &with_numbers(named, TENSOR_DIMENSIONS, dimensions))])
    }

    /// One filter, whose weights are their own places. `quarters` are in the order of their stacking.
    fn model(quarters: &str, stride: i64, more: &[u8]) -> Vec<u8> {
        let weights: Vec<u8> = (0..108u32).flat_map(u32::to_le_bytes).collect();
        let mut graph = tensor("weights", &[1, 12, 3, 3], &weights);
        for (name, number) in [("0", 0), ("1", 1), ("2", 2), ("3", 3), ("end", i64::MAX)] {
            graph.extend(tensor(name, &[1], &number.to_le_bytes()));
        }
        for row in 0..2 {
            graph.extend(node(&format!("y{row} Slice picture {row} end 2 2"), &[]));
            for column in 0..2 {
                graph.extend(node(&format!("y{row}x{column} Slice y{row} {column} end 3 2"), &[]));
            }
        }
        graph.extend(node(&format!("stacked Concat {quarters}"), &[("axis", ATTRIBUTE_INT, &[1])]));
        let attributes = [("pads", &[1; 4][..]), ("strides", &[stride; 2]), ("dilations", &[1; 2])];
        let attributes = attributes.map(|(name, numbers)| (name, ATTRIBUTE_INTS, numbers));
        graph.extend(node("out Conv stacked weights", &attributes));
        graph.extend(more);
        message(&[(MODEL_GRAPH, &graph)])
    }

    #[test]
    fn each_weight_goes_to_the_pixel_that_its_quarter_took() {
        let folded = with_folded_stem(model("y0x0 y1x0 y0x1 y1x1", 1, &[])).unwrap();
        let graph = all(&folded, MODEL_GRAPH)[0];
        let [convolution] = all(graph, GRAPH_NODE)[..] else { panic!("the slices are left") };
        assert_eq!(all(convolution, NODE_INPUT), [b"picture", FOLDED_WEIGHTS.as_bytes()]);
        let weights = all(initializer(graph, FOLDED_WEIGHTS.as_bytes()).unwrap(), TENSOR_RAW_DATA);
        let first_two_rows: Vec<u8> = weights[0].iter().step_by(4).take(12).copied().collect();
        assert_eq!(first_two_rows, [0, 54, 1, 55, 2, 56, 27, 81, 28, 82, 29, 83]);
    }

    #[test]
    fn a_stem_that_is_only_like_it_is_left_alone() {
        for onnx in [
            model("y0x0 y0x0 y0x1 y1x1", 1, &[]),
            model("y0x0 y1x0 y0x1 y1x1", 2, &[]),
            model("y0x0 y1x0 y0x1 y1x1", 1, &node("also Relu y1", &[])),
        ] {
            assert!(with_folded_stem(onnx.clone()).unwrap() == onnx);
        }
    }
}
