//! Small edits to an ONNX file, made on its protobuf fields so that the rest passes through as it is.

use prost::encoding::{
    DecodeContext, WireType, bytes, decode_key, decode_varint, encode_key, encode_varint,
    skip_field, string,
};

use crate::domain::{Error, Result};

// Field numbers from onnx.proto.
const MODEL_GRAPH: u32 = 7;
const GRAPH_NODE: u32 = 1;
const GRAPH_INPUT: u32 = 11;
const GRAPH_OUTPUT: u32 = 12;
const GRAPH_VALUE_INFO: u32 = 13;
const NODE_OUTPUT: u32 = 2;
const VALUE_NAME: u32 = 1;
const VALUE_TYPE: u32 = 2;
const TYPE_TENSOR: u32 = 1;
const TENSOR_SHAPE: u32 = 2;
const SHAPE_DIMENSION: u32 = 1;

/// Lets a fully convolutional model take any height and width: only its declared shapes forbid it.
pub fn with_free_size(onnx: &[u8]) -> Result<Vec<u8>> {
    edit_at(onnx, &[MODEL_GRAPH], &mut |graph| {
        let mut first = true;
        edit(graph, &mut |number, value| match number {
            // Old exporters list the weights as inputs too, after the picture.
            GRAPH_INPUT if std::mem::take(&mut first) => free_dimensions(value, &[2, 3]).map(Some),
            GRAPH_OUTPUT => free_dimensions(value, &[1, 2, 3]).map(Some),
            GRAPH_VALUE_INFO => Ok(None),
            _ => Ok(Some(value.to_vec())),
        })
    })
}

/// Makes `tensors` the outputs. Nodes are in the order they run, so those after them can go.
pub fn ending_at(onnx: &[u8], tensors: &[String]) -> Result<Vec<u8>> {
    edit_at(onnx, &[MODEL_GRAPH], &mut |graph| {
        let mut missing: Vec<_> = tensors.iter().collect();
        let mut graph = edit(graph, &mut |number, value| match number {
            GRAPH_NODE if !missing.is_empty() => {
                let mut strike = |made: &[u8]| {
                    missing.retain(|it| it.as_bytes() != made);
                    Ok(made.to_vec())
                };
                edit_at(value, &[NODE_OUTPUT], &mut strike).map(Some)
            }
            GRAPH_NODE | GRAPH_OUTPUT => Ok(None),
            _ => Ok(Some(value.to_vec())),
        })?;
        if let Some(name) = missing.first() {
            return Err(Error::invalid(format!("output.tensors: the model has no `{name}`")));
        }
        for name in tensors {
            let mut output = Vec::new();
            string::encode(VALUE_NAME, name, &mut output);
            bytes::encode(GRAPH_OUTPUT, &output, &mut graph);
        }
        Ok(graph)
    })
}

fn free_dimensions(value_info: &[u8], axes: &[usize]) -> Result<Vec<u8>> {
    let mut axis = 0;
    edit_at(
        value_info,
        &[VALUE_TYPE, TYPE_TENSOR, TENSOR_SHAPE, SHAPE_DIMENSION],
        &mut |dimension| {
            axis += 1;
            Ok(if axes.contains(&(axis - 1)) { Vec::new() } else { dimension.to_vec() })
        },
    )
}

/// Rewrites every message that the field numbers in `path` lead to.
fn edit_at(
    message: &[u8],
    path: &[u32],
    change: &mut dyn FnMut(&[u8]) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    let Some((step, rest)) = path.split_first() else { return change(message) };
    edit(message, &mut |number, value| {
        if number == *step {
            edit_at(value, rest, change).map(Some)
        } else {
            Ok(Some(value.to_vec()))
        }
    })
}

type FieldChange<'a> = dyn FnMut(u32, &[u8]) -> Result<Option<Vec<u8>>> + 'a;

/// Passes each length-delimited field through `change`, which drops it by returning `None`.
fn edit(mut message: &[u8], change: &mut FieldChange) -> Result<Vec<u8>> {
    let not_onnx = || Error::invalid("the file is not an ONNX model, or is cut short");
    let mut edited = Vec::with_capacity(message.len());
    while !message.is_empty() {
        let field = message;
        let (number, wire) = decode_key(&mut message).map_err(|_| not_onnx())?;
        if wire != WireType::LengthDelimited {
            skip_field(wire, number, &mut message, DecodeContext::default())
                .map_err(|_| not_onnx())?;
            edited.extend(&field[..field.len() - message.len()]);
            continue;
        }
        let length = decode_varint(&mut message).map_err(|_| not_onnx())?;
        if let Some(value) =
            change(number, message.split_off(..length as usize).ok_or_else(not_onnx)?)?
        {
            encode_key(number, wire, &mut edited);
            encode_varint(value.len() as u64, &mut edited);
            edited.extend(value);
        }
    }
    Ok(edited)
}
