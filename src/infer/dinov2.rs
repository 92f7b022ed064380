//! DINOv2-small as an ONNX graph. Its weights stay in its maker's safetensors file, which every session
//! maps into memory, so that they are there only once.

use std::{collections::HashMap, fs::File, io::Read, path::Path};

use serde::Deserialize;

use super::builder::{Attribute, Graph, Value};
use crate::domain::{Error, Result, Size};

pub const OPSET: i64 = 20;
const WIDTH: i64 = 384;
const LAYERS: usize = 12;
/// Its features show texture, as those of the last layer show what a thing is.
const MIDDLE_LAYER: usize = 7;
/// How many patches a side it was trained on.
const TRAINED_GRID: i64 = 37;

struct Weights<'g> {
    graph: &'g Graph,
    file_name: String,
    /// Where the header ends, which is what its offsets count from.
    start: u64,
    tensors: HashMap<String, TensorPlace>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct TensorPlace {
    shape: Vec<usize>,
    data_offsets: [u64; 2],
}

/// It has these outputs, which trained models depend on:
///
/// - `class_token`: one row for the picture.
/// - `patches`: a row of length 1 for each patch, from the middle layer and the last.
/// - `summary`: one row, with the class token and each layer's mean and greatest patch.
///
/// With a fixed `size`, the embeddings of the places are resized only once. That saves a quarter of a run.
pub fn graph(file: &Path, size: Size) -> Result<Vec<u8>> {
    let graph = Graph::new("dinov2");
    let weights = Weights::read(&graph, file)?;
    let shape = [1, 3, size.height, size.width].map(|side| Some(i64::from(side)));
    let mut tokens = weights.embed(graph.input("pixels", &shape))?;
    let mut tapped = Vec::new();
    for layer in 1..=LAYERS {
        tokens = weights.layer(tokens, layer - 1)?;
        if [MIDDLE_LAYER, LAYERS].contains(&layer) {
            tapped.push(weights.norm(tokens, "layernorm")?);
        }
    }
    let class_token = tapped[1].slice(0, 0..1);
    graph.output("class_token", class_token);
    let [middle, last] = [0, 1].map(|tap| tapped[tap].slice(0, 1..i64::MAX));
    graph.output("patches", graph.concat(&[middle, last].map(unit_rows), 1) * 0.5f32.sqrt());
    let mut summary = vec![unit_rows(class_token)];
    for pooling in ["ReduceMean", "ReduceMax"] {
        summary.extend([middle, last].map(|patches| unit_rows(patches.reduce(pooling, 0))));
    }
    graph.output("summary", graph.concat(&summary, 1));
    Ok(graph.into_model(OPSET))
}

fn unit_rows(rows: Value) -> Value {
    rows / rows.reduce("ReduceL2", 1)
}

impl<'g> Weights<'g> {
    /// The file begins with the length of a header in JSON.
    fn read(graph: &'g Graph, path: &Path) -> Result<Self> {
        let (mut file, mut length) = (File::open(path)?, [0; 8]);
        file.read_exact(&mut length)?;
        let mut header = vec![0; u64::from_le_bytes(length) as usize];
        file.read_exact(&mut header)?;
        Ok(Self {
            graph,
            file_name: path.file_name().unwrap_or_default().to_string_lossy().into(),
            start: (length.len() + header.len()) as u64,
            tensors: serde_json::from_slice(&header).map_err(Error::internal)?,
        })
    }

    fn get(&self, name: &str) -> Result<Value<'g>> {
        let missing = || Error::internal(format!("DINOv2 has no `{name}`"));
        let TensorPlace { shape, data_offsets: [from, to] } =
            self.tensors.get(name).ok_or_else(missing)?;
        Ok(self.graph.external(shape, &self.file_name, self.start + from..self.start + to))
    }

    fn weight_and_bias(&self, name: &str) -> Result<[Value<'g>; 2]> {
        Ok([self.get(&format!("{name}.weight"))?, self.get(&format!("{name}.bias"))?])
    }

    /// A row for the class token, and then one for each patch.
    fn embed(&self, pixels: Value<'g>) -> Result<Value<'g>> {
        let projection = self.weight_and_bias("embeddings.patch_embeddings.projection")?;
        let patches = pixels.apply("Conv", &projection, &[("strides", Attribute::Ints(&[14, 14]))]);
        let places = self.get("embeddings.position_embeddings")?.reshape(&[-1, WIDTH]);
        let grid = places.slice(0, 1..i64::MAX).transposed();
        let left_out = self.graph.named("");
        let grid = grid.reshape(&[1, WIDTH, TRAINED_GRID, TRAINED_GRID]).apply(
            "Resize",
            &[left_out, left_out, patches.map("Shape")],
            &[("mode", Attribute::Text("cubic"))],
        );
        let class_token = self.get("embeddings.cls_token")?.reshape(&[1, WIDTH]);
        let patches = (patches + grid).reshape(&[WIDTH, -1]).transposed();
        Ok(self.graph.concat(&[class_token + places.slice(0, 0..1), patches], 0))
    }

    fn layer(&self, tokens: Value<'g>, number: usize) -> Result<Value<'g>> {
        let name = |part: &str| format!("encoder.layer.{number}.{part}");
        let normed = self.norm(tokens, &name("norm1"))?;
        let projected = |role: &str| {
            let rows = self.linear(normed, &name(&format!("attention.attention.{role}")));
            rows.map(|rows| rows.reshape(&[1, -1, WIDTH]))
        };
        let attended = projected("query")?.apply(
            "com.microsoft.MultiHeadAttention",
            &[projected("key")?, projected("value")?],
            &[("num_heads", Attribute::Int(6))],
        );
        let mixed = self.linear(attended.reshape(&[-1, WIDTH]), &name("attention.output.dense"))?;
        let tokens = tokens + mixed * self.get(&name("layer_scale1.lambda1"))?;

        let widened = self.linear(self.norm(tokens, &name("norm2"))?, &name("mlp.fc1"))?;
        let narrowed = self.linear(widened.map("Gelu"), &name("mlp.fc2"))?;
        Ok(tokens + narrowed * self.get(&name("layer_scale2.lambda1"))?)
    }

    fn linear(&self, rows: Value<'g>, name: &str) -> Result<Value<'g>> {
        Ok(rows.apply("Gemm", &self.weight_and_bias(name)?, &[("transB", Attribute::Int(1))]))
    }

    fn norm(&self, rows: Value<'g>, name: &str) -> Result<Value<'g>> {
        let epsilon = [("epsilon", Attribute::Float(1e-6))];
        Ok(rows.apply("LayerNormalization", &self.weight_and_bias(name)?, &epsilon))
    }
}
