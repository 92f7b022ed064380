//! Writing an ONNX graph as arithmetic on values.

use std::{cell::RefCell, ops};

use ndarray::{ArrayBase, Data, Dimension};
use prost::encoding::{bytes, float, int64, string};

use super::proto::{
    ATTRIBUTE_INT, ATTRIBUTE_INTS, ATTRIBUTE_NAME, ATTRIBUTE_TYPE, ENTRY_KEY, ENTRY_VALUE,
    GRAPH_INITIALIZER, GRAPH_INPUT, GRAPH_NODE, GRAPH_OUTPUT, MODEL_GRAPH, NODE_ATTRIBUTE,
    NODE_INPUT, NODE_OPERATOR, NODE_OUTPUT, SHAPE_DIMENSION, TENSOR_DATA_LOCATION,
    TENSOR_DIMENSIONS, TENSOR_EXTERNAL_DATA, TENSOR_NAME, TENSOR_RAW_DATA, TENSOR_SHAPE,
    TENSOR_TYPE, TYPE_FLOAT, TYPE_INTS, TYPE_TENSOR, VALUE_NAME, VALUE_TYPE,
};

// Field numbers and types from onnx.proto, which nothing else needs.
const MODEL_IR_VERSION: u32 = 1;
const MODEL_OPSET: u32 = 8;
const OPSET_DOMAIN: u32 = 1;
const OPSET_VERSION: u32 = 2;
const GRAPH_NAME: u32 = 2;
const NODE_DOMAIN: u32 = 7;
const ATTRIBUTE_FLOAT: u32 = 2;
const ATTRIBUTE_TEXT: u32 = 4;
const TENSOR_ELEMENT: u32 = 1;
const DIMENSION_VALUE: u32 = 1;
const TYPE_INT: i64 = 2;
const TYPE_TEXT: i64 = 3;
const TYPE_INT64: i64 = 7;

const IR_VERSION: i64 = 9;
/// An operator that is written with this and a dot before its name is one of ONNX Runtime's own.
const RUNTIME_DOMAIN: &str = "com.microsoft";

pub struct Graph {
    /// What the names of its values begin with, so that two graphs can be joined.
    name: &'static str,
    value_names: RefCell<Vec<String>>,
    message: RefCell<Vec<u8>>,
}

/// A tensor in a graph.
#[derive(Clone, Copy)]
pub struct Value<'g> {
    graph: &'g Graph,
    number: usize,
}

#[derive(Clone, Copy)]
pub(super) enum Attribute<'a> {
    Int(i64),
    Ints(&'a [i64]),
    Float(f32),
    Text(&'a str),
}

impl Graph {
    pub fn new(name: &'static str) -> Self {
        Self { name, value_names: RefCell::default(), message: RefCell::default() }
    }

    /// A side that is `None` may have any length.
    pub fn input(&self, name: &str, shape: &[Option<i64>]) -> Value<'_> {
        let mut sides = Vec::new();
        for side in shape {
            let mut dimension = Vec::new();
            side.iter().for_each(|length| int64::encode(DIMENSION_VALUE, length, &mut dimension));
            bytes::encode(SHAPE_DIMENSION, &dimension, &mut sides);
        }
        self.add(GRAPH_INPUT, &description(name, Some(sides)));
        self.named(name)
    }

    pub fn output(&self, name: &str, value: Value) {
        self.add_node("Identity", &[value], &[], &[self.named(name)]);
        self.add(GRAPH_OUTPUT, &description(name, None));
    }

    pub fn constant<D: Dimension>(&self, array: &ArrayBase<impl Data<Elem = f32>, D>) -> Value<'_> {
        let mut raw = Vec::with_capacity(array.len() * 4);
        array.iter().for_each(|number| raw.extend_from_slice(&number.to_le_bytes()));
        self.initializer(TYPE_FLOAT, array.shape(), field(TENSOR_RAW_DATA, &raw))
    }

    pub(super) fn ints(&self, numbers: &[i64]) -> Value<'_> {
        let raw = Vec::from_iter(numbers.iter().flat_map(|number| number.to_le_bytes()));
        self.initializer(TYPE_INT64, &[numbers.len()], field(TENSOR_RAW_DATA, &raw))
    }

    /// Weights that stay in these bytes of another file.
    pub(super) fn external(&self, shape: &[usize], file: &str, span: ops::Range<u64>) -> Value<'_> {
        let mut place = Vec::new();
        int64::encode(TENSOR_DATA_LOCATION, &1, &mut place);
        let (offset, length) = (span.start.to_string(), (span.end - span.start).to_string());
        for (key, value) in [("location", file), ("offset", &offset), ("length", &length)] {
            let entry = [field(ENTRY_KEY, key.as_bytes()), field(ENTRY_VALUE, value.as_bytes())];
            bytes::encode(TENSOR_EXTERNAL_DATA, &entry.concat(), &mut place);
        }
        self.initializer(TYPE_FLOAT, shape, place)
    }

    /// A tensor of a graph that this one is to be joined to. The empty name leaves an input out.
    pub(super) fn named(&self, name: &str) -> Value<'_> {
        let mut names = self.value_names.borrow_mut();
        names.push(name.into());
        Value { graph: self, number: names.len() - 1 }
    }

    pub fn concat<'g>(&'g self, values: &[Value<'g>], axis: i64) -> Value<'g> {
        values[0].apply("Concat", &values[1..], &[("axis", Attribute::Int(axis))])
    }

    pub(super) fn into_model(self, opset: i64) -> Vec<u8> {
        let mut model = Vec::new();
        int64::encode(MODEL_IR_VERSION, &IR_VERSION, &mut model);
        for (domain, version) in [("", opset), (RUNTIME_DOMAIN, 1)] {
            let mut import = field(OPSET_DOMAIN, domain.as_bytes());
            int64::encode(OPSET_VERSION, &version, &mut import);
            bytes::encode(MODEL_OPSET, &import, &mut model);
        }
        self.add(GRAPH_NAME, self.name.as_bytes());
        bytes::encode(MODEL_GRAPH, &self.message.into_inner(), &mut model);
        model
    }

    fn new_value(&self) -> Value<'_> {
        let name = format!("{}.{}", self.name, self.value_names.borrow().len());
        self.named(&name)
    }

    fn initializer(&self, element: i64, shape: &[usize], mut tensor: Vec<u8>) -> Value<'_> {
        let value = self.new_value();
        shape
            .iter()
            .for_each(|side| int64::encode(TENSOR_DIMENSIONS, &(*side as i64), &mut tensor));
        int64::encode(TENSOR_TYPE, &element, &mut tensor);
        string::encode(TENSOR_NAME, &value.name(), &mut tensor);
        self.add(GRAPH_INITIALIZER, &tensor);
        value
    }

    fn add_node(
        &self,
        operator: &str,
        inputs: &[Value],
        attributes: &[(&str, Attribute)],
        outputs: &[Value],
    ) {
        let (domain, operator) = operator.rsplit_once('.').unwrap_or(("", operator));
        let mut node = field(NODE_OPERATOR, operator.as_bytes());
        node.extend(field(NODE_DOMAIN, domain.as_bytes()));
        inputs.iter().for_each(|input| string::encode(NODE_INPUT, &input.name(), &mut node));
        outputs.iter().for_each(|output| string::encode(NODE_OUTPUT, &output.name(), &mut node));
        for (name, attribute) in attributes {
            bytes::encode(NODE_ATTRIBUTE, &attribute.encoded(name), &mut node);
        }
        self.add(GRAPH_NODE, &node);
    }

    fn add(&self, number: u32, content: &[u8]) {
        self.message.borrow_mut().extend(field(number, content));
    }
}

impl<'g> Value<'g> {
    fn name(self) -> String {
        self.graph.value_names.borrow()[self.number].clone()
    }

    pub(super) fn apply(
        self,
        operator: &str,
        others: &[Self],
        attributes: &[(&str, Attribute)],
    ) -> Self {
        let output = self.graph.new_value();
        self.graph.add_node(operator, &[&[self], others].concat(), attributes, &[output]);
        output
    }

    /// For an operator with one input, such as `Relu`.
    pub fn map(self, operator: &str) -> Self {
        self.apply(operator, &[], &[])
    }

    pub fn dot(self, matrix: Self) -> Self {
        self.apply("MatMul", &[matrix], &[])
    }

    /// The product of each of its rows with each of `rows`.
    pub fn dot_rows(self, rows: Self) -> Self {
        self.apply("Gemm", &[rows], &[("transB", Attribute::Int(1))])
    }

    pub fn max(self, other: Self) -> Self {
        self.apply("Max", &[other], &[])
    }

    /// For an operator such as `ReduceSum`. The axis stays, with a length of 1.
    pub fn reduce(self, operator: &str, axis: i64) -> Self {
        self.apply(operator, &[self.graph.ints(&[axis])], &[])
    }

    /// The mean of its `count` greatest numbers.
    pub fn mean_of_top(self, count: usize) -> Self {
        let inputs = [self.reshape(&[-1]), self.graph.ints(&[count as i64])];
        let (greatest, places) = (self.graph.new_value(), self.graph.new_value());
        self.graph.add_node("TopK", &inputs, &[], &[greatest, places]);
        greatest.reduce("ReduceMean", 0)
    }

    /// For each row of `scores`, the row of this matrix that scores highest.
    pub fn best_rows_by(self, scores: Self) -> Self {
        let along_rows = [("axis", Attribute::Int(1)), ("keepdims", Attribute::Int(0))];
        self.apply("Gather", &[scores.apply("ArgMax", &[], &along_rows)], &[])
    }

    pub fn reshape(self, shape: &[i64]) -> Self {
        self.apply("Reshape", &[self.graph.ints(shape)], &[])
    }

    /// It reverses the order of the axes.
    pub fn transposed(self) -> Self {
        self.map("Transpose")
    }

    pub fn slice(self, axis: i64, range: ops::Range<i64>) -> Self {
        let bounds = [range.start, range.end, axis].map(|number| self.graph.ints(&[number]));
        self.apply("Slice", &bounds, &[])
    }
}

macro_rules! arithmetic {
    ($($operator:ident $method:ident),*) => {$(
        impl ops::$operator for Value<'_> {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.apply(stringify!($operator), &[other], &[])
            }
        }

        impl ops::$operator<f32> for Value<'_> {
            type Output = Self;

            fn $method(self, number: f32) -> Self {
                self.$method(self.graph.constant(&ndarray::arr0(number)))
            }
        }
    )*};
}

arithmetic!(Add add, Sub sub, Mul mul, Div div);

impl Attribute<'_> {
    fn encoded(self, name: &str) -> Vec<u8> {
        let mut message = field(ATTRIBUTE_NAME, name.as_bytes());
        let kind = match self {
            Self::Int(number) => {
                int64::encode(ATTRIBUTE_INT, &number, &mut message);
                TYPE_INT
            }
            Self::Ints(numbers) => {
                int64::encode_repeated(ATTRIBUTE_INTS, numbers, &mut message);
                TYPE_INTS
            }
            Self::Float(number) => {
                float::encode(ATTRIBUTE_FLOAT, &number, &mut message);
                TYPE_FLOAT
            }
            Self::Text(text) => {
                message.extend(field(ATTRIBUTE_TEXT, text.as_bytes()));
                TYPE_TEXT
            }
        };
        int64::encode(ATTRIBUTE_TYPE, &kind, &mut message);
        message
    }
}

/// Of an input or an output that holds floats.
fn description(name: &str, sides: Option<Vec<u8>>) -> Vec<u8> {
    let mut tensor = sides.map(|sides| field(TENSOR_SHAPE, &sides)).unwrap_or_default();
    int64::encode(TENSOR_ELEMENT, &TYPE_FLOAT, &mut tensor);
    [field(VALUE_NAME, name.as_bytes()), field(VALUE_TYPE, &field(TYPE_TENSOR, &tensor))].concat()
}

fn field(number: u32, content: &[u8]) -> Vec<u8> {
    let mut message = Vec::new();
    bytes::encode(number, &content.to_vec(), &mut message);
    message
}
