//! Small edits to an ONNX file's graph, and questions about it.

use prost::encoding::{bytes, string};

use super::proto::{
    GRAPH_INPUT, GRAPH_NODE, GRAPH_OUTPUT, GRAPH_VALUE_INFO, MODEL_GRAPH, NODE_OPERATOR,
    NODE_OUTPUT, SHAPE_DIMENSION, TENSOR_SHAPE, TYPE_TENSOR, VALUE_NAME, VALUE_TYPE, edit, edit_at,
    values_of,
};
use crate::domain::{Error, Result};

/// A field that ONNX does not define, and that its readers therefore pass over.
const MODEL_ATTACHMENT: u32 = 1000;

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

/// One model in which the inputs of `upper` are the tensors of `lower` that have their names.
pub fn stacked(lower: &[u8], upper: &[u8]) -> Result<Vec<u8>> {
    let without = |graph: &[u8], unwanted: u32| {
        edit(graph, &mut |number, value| Ok((number != unwanted).then(|| value.to_vec())))
    };
    let upper = values_of(upper, MODEL_GRAPH)?.concat();
    let mut taken = Vec::new();
    for input in values_of(&upper, GRAPH_INPUT)? {
        taken.push(String::from_utf8_lossy(&values_of(input, VALUE_NAME)?.concat()).into_owned());
    }
    edit_at(&ending_at(lower, &taken)?, &[MODEL_GRAPH], &mut |graph| {
        Ok([without(graph, GRAPH_OUTPUT)?, without(&upper, GRAPH_INPUT)?].concat())
    })
}

pub fn with_attachment(mut onnx: Vec<u8>, attachment: Vec<u8>) -> Vec<u8> {
    bytes::encode(MODEL_ATTACHMENT, &attachment, &mut onnx);
    onnx
}

pub fn attachment_of(onnx: &[u8]) -> Result<Option<&[u8]>> {
    Ok(values_of(onnx, MODEL_ATTACHMENT)?.pop())
}

/// The tensor that holds the resized picture, if the graph resizes it before its first convolution.
pub fn resized_picture(onnx: &[u8]) -> Result<Option<String>> {
    for graph in values_of(onnx, MODEL_GRAPH)? {
        for node in values_of(graph, GRAPH_NODE)? {
            match values_of(node, NODE_OPERATOR)?[..] {
                [b"Conv"] => return Ok(None),
                [b"Resize"] => {
                    let outputs = values_of(node, NODE_OUTPUT)?;
                    return Ok(outputs.first().map(|name| String::from_utf8_lossy(name).into()));
                }
                _ => {}
            }
        }
    }
    Ok(None)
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
