//! An ONNX file as protobuf fields, so that what is not edited passes through as it is.

use prost::encoding::{
    DecodeContext, WireType, decode_key, decode_varint, encode_key, encode_varint, skip_field,
};

use crate::domain::{Error, Result};

// Field numbers and types from onnx.proto.
pub const MODEL_GRAPH: u32 = 7;
pub const GRAPH_NODE: u32 = 1;
pub const GRAPH_INITIALIZER: u32 = 5;
pub const GRAPH_INPUT: u32 = 11;
pub const GRAPH_OUTPUT: u32 = 12;
pub const GRAPH_VALUE_INFO: u32 = 13;
pub const NODE_INPUT: u32 = 1;
pub const NODE_OUTPUT: u32 = 2;
pub const NODE_OPERATOR: u32 = 4;
pub const NODE_ATTRIBUTE: u32 = 5;
pub const ATTRIBUTE_NAME: u32 = 1;
pub const ATTRIBUTE_INT: u32 = 3;
pub const ATTRIBUTE_INTS: u32 = 8;
pub const ATTRIBUTE_TYPE: u32 = 20;
pub const VALUE_NAME: u32 = 1;
pub const VALUE_TYPE: u32 = 2;
pub const TYPE_TENSOR: u32 = 1;
pub const TENSOR_SHAPE: u32 = 2;
pub const SHAPE_DIMENSION: u32 = 1;
pub const TENSOR_DIMENSIONS: u32 = 1;
pub const TENSOR_TYPE: u32 = 2;
pub const TENSOR_NAME: u32 = 8;
pub const TENSOR_RAW_DATA: u32 = 9;
pub const TENSOR_EXTERNAL_DATA: u32 = 13;
pub const TENSOR_DATA_LOCATION: u32 = 14;
pub const ENTRY_KEY: u32 = 1;
pub const ENTRY_VALUE: u32 = 2;
pub const TYPE_FLOAT: i64 = 1;
pub const TYPE_INTS: i64 = 7;

enum Field<'a> {
    Number(u64),
    /// Text, bytes or a message.
    Bytes(&'a [u8]),
    Other,
}

/// Takes the first field off `message`, and returns it with its number.
fn take_field<'a>(message: &mut &'a [u8]) -> Result<(u32, Field<'a>)> {
    let not_onnx = || Error::invalid("the file is not an ONNX model, or is cut short");
    let (number, wire) = decode_key(message).map_err(|_| not_onnx())?;
    let field = match wire {
        WireType::Varint => Field::Number(decode_varint(message).map_err(|_| not_onnx())?),
        WireType::LengthDelimited => {
            let length = decode_varint(message).map_err(|_| not_onnx())?;
            Field::Bytes(message.split_off(..length as usize).ok_or_else(not_onnx)?)
        }
        _ => {
            skip_field(wire, number, message, DecodeContext::default()).map_err(|_| not_onnx())?;
            Field::Other
        }
    };
    Ok((number, field))
}

/// Each value of a field that holds text, bytes or messages.
pub fn values_of(mut message: &[u8], wanted: u32) -> Result<Vec<&[u8]>> {
    let mut values = Vec::new();
    while !message.is_empty() {
        if let (number, Field::Bytes(value)) = take_field(&mut message)?
            && number == wanted
        {
            values.push(value);
        }
    }
    Ok(values)
}

/// Each value of a field that holds numbers, which ONNX does not pack.
pub fn numbers_of(mut message: &[u8], wanted: u32) -> Result<Vec<u64>> {
    let mut numbers = Vec::new();
    while !message.is_empty() {
        if let (number, Field::Number(value)) = take_field(&mut message)?
            && number == wanted
        {
            numbers.push(value);
        }
    }
    Ok(numbers)
}

/// As in protobuf, the last value counts, and a field that is left out is 0.
pub fn number_of(message: &[u8], wanted: u32) -> Result<u64> {
    Ok(numbers_of(message, wanted)?.pop().unwrap_or(0))
}

/// Rewrites every message that the field numbers in `path` lead to.
pub fn edit_at(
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
pub fn edit(mut message: &[u8], change: &mut FieldChange) -> Result<Vec<u8>> {
    let mut edited = Vec::with_capacity(message.len());
    while !message.is_empty() {
        let before = message;
        let (number, Field::Bytes(value)) = take_field(&mut message)? else {
            edited.extend_from_slice(&before[..before.len() - message.len()]);
            continue;
        };
        if let Some(value) = change(number, value)? {
            encode_key(number, WireType::LengthDelimited, &mut edited);
            encode_varint(value.len() as u64, &mut edited);
            edited.extend_from_slice(&value);
        }
    }
    Ok(edited)
}
