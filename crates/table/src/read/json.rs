//! JSON objects as rows. A column whose values are of several kinds holds their text.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, NullBufferBuilder, RecordBatch, StructArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Fields, Schema};
use ckb_model::{ColumnType, ReadOptions};
use indexmap::IndexMap;

use super::cells::{ColumnBuilder, Nulls, Reading};
use super::evidence::{Conventions, Doubt, Evidence, Position};
use super::json_records::{Json, each_record};
use super::{BATCH_BYTES, BATCH_ROWS, Conversion, Remark, decode};
use crate::write::ParquetWriter;
use crate::{Error, Result, TableFile};

/// More than this many names are the keys of a map, and each would be a column.
const MOST_FIELDS: usize = 10_000;

#[derive(Default)]
struct Shape {
    scalars: Evidence,
    has_bare: bool,
    has_words: bool,
    has_text: bool,
    items: Option<Box<Shape>>,
    fields: Option<IndexMap<String, Shape>>,
}

impl Shape {
    fn add(&mut self, value: &Json, at: Position, stated: &Conventions) -> std::result::Result<(), String> {
        match value {
            Json::Null => {}
            Json::Bare(text) => {
                self.has_bare = true;
                self.scalars.add(if text.ends_with("inf") { "0.0" } else { text }, at, stated);
            }
            Json::Text(text) => {
                self.has_text = true;
                self.has_words |= !stated.nulls().in_values(text.trim());
                self.scalars.add(text, at, stated);
            }
            Json::List(_, items) => {
                let shape = self.items.get_or_insert_default();
                items.iter().try_for_each(|item| shape.add(item, at, stated))?;
            }
            Json::Object(_, entries) => {
                let fields = self.fields.get_or_insert_default();
                for (name, value) in entries {
                    let known = fields.get_index_of(&**name);
                    let index = known.unwrap_or_else(|| fields.insert_full(name.to_string(), Shape::default()).0);
                    fields[index].add(value, at, stated)?;
                }
                if fields.len() > MOST_FIELDS {
                    return Err(format!("the objects have over {MOST_FIELDS} different names by here"));
                }
            }
        }
        Ok(())
    }

    fn builder<'a>(
        &self,
        name: &str,
        stated: Option<ColumnType>,
        table: &Conventions<'a>,
        doubts: &mut Vec<(String, Doubt, bool)>,
    ) -> Builder<'a> {
        let is_nested = !self.has_bare && !self.has_text && stated.is_none();
        match (&self.items, &self.fields) {
            (Some(items), None) if is_nested => {
                Builder::List(Box::new(items.builder(name, None, table, doubts)), Vec::new(), NullBufferBuilder::new(0))
            }
            (None, Some(fields)) if is_nested && !fields.is_empty() => {
                let field = |(name, shape): (&String, &Self)| (name.clone(), shape.builder(name, None, table, doubts));
                Builder::Struct(fields.iter().map(field).collect(), NullBufferBuilder::new(0))
            }
            (items, fields) => {
                let (reading, doubt, is_fatal) = match self.scalars.verdict(stated, table) {
                    Ok((reading, doubt)) => (reading, doubt, false),
                    Err(doubt) => (Reading::TEXT, Some(doubt), true),
                };
                // JSON has no dates, so those are in quotes. A number in quotes is text on purpose.
                let is_quoted =
                    self.has_words && matches!(reading.kind, ColumnType::Bool | ColumnType::Int | ColumnType::Float);
                let is_text = stated.is_none() && (is_quoted || items.is_some() || fields.is_some());
                let doubt = doubt.filter(|doubt| is_fatal || (!is_text && doubt.text.contains("date_format")));
                doubts.extend(doubt.map(|doubt| (name.to_owned(), doubt, is_fatal)));
                Builder::Scalar(ColumnBuilder::new(if is_text { Reading::TEXT } else { reading }))
            }
        }
    }
}

enum Builder<'a> {
    Scalar(ColumnBuilder<'a>),
    List(Box<Builder<'a>>, Vec<usize>, NullBufferBuilder),
    Struct(IndexMap<String, Builder<'a>>, NullBufferBuilder),
}

impl Builder<'_> {
    fn push(&mut self, name: &str, value: &Json, nulls: Nulls) -> std::result::Result<(), String> {
        match (self, value) {
            (Self::Scalar(column), Json::Null) => column.push_null(),
            (Self::Scalar(column), Json::Text(text)) => {
                // JSON has a null of its own, so an empty string is one.
                let is_text = column.kind() == ColumnType::Text && nulls.0.is_none();
                column.push(name, text, if is_text { Nulls(Some(&[])) } else { nulls })?;
            }
            (Self::Scalar(column), Json::Bare(text) | Json::List(text, _) | Json::Object(text, _)) => {
                column.push(name, text, nulls)?
            }
            (Self::List(inner, lengths, valid), value) => {
                let items = if let Json::List(_, items) = value { &items[..] } else { &[] };
                items.iter().try_for_each(|item| inner.push(name, item, nulls))?;
                lengths.push(items.len());
                valid.append(matches!(value, Json::List(..)));
            }
            (Self::Struct(fields, valid), value) => {
                let mut values = vec![None; fields.len()];
                for (name, value) in if let Json::Object(_, entries) = value { &entries[..] } else { &[] } {
                    if fields.get_index_of(&**name).is_some_and(|index| values[index].replace(value).is_some()) {
                        return Err(format!("an object in this row has `{name}` twice"));
                    }
                }
                for ((name, field), value) in fields.iter_mut().zip(values) {
                    field.push(name, value.unwrap_or(&Json::Null), nulls)?;
                }
                valid.append(matches!(value, Json::Object(..)));
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<ArrayRef> {
        Ok(match self {
            Self::Scalar(column) => column.finish(),
            Self::List(inner, lengths, valid) => {
                let (items, offsets) = (inner.finish()?, OffsetBuffer::from_lengths(lengths.drain(..)));
                let field = Field::new_list_field(items.data_type().clone(), true);
                Arc::new(ListArray::try_new(field.into(), offsets, items, valid.finish())?)
            }
            Self::Struct(fields, valid) => {
                let columns: Vec<_> = fields.values_mut().map(Self::finish).collect::<Result<_>>()?;
                let field = |(name, column): (&String, &ArrayRef)| Field::new(name, column.data_type().clone(), true);
                let fields: Fields = fields.keys().zip(&columns).map(field).collect();
                Arc::new(StructArray::try_new(fields, columns, valid.finish())?)
            }
        })
    }
}

pub fn convert(conversion: &Conversion, files: &[TableFile], path: &Path, remarks: &mut Vec<Remark>) -> Result<()> {
    let options = ReadOptions { decimal: Some('.'), ..conversion.options.clone() };
    let (stated, mut shape) = (Conventions::stated(&options, b','), Shape::default());
    let encodings = files.iter().map(|file| decode::encoding_of(file, options.encoding.as_deref(), remarks));
    let encodings: Vec<_> = encodings.collect::<Result<_>>()?;
    let each_row = |take: &mut dyn FnMut(Position, &Json) -> Result<()>| {
        for (number, (file, encoding)) in files.iter().zip(&encodings).enumerate() {
            let partitions = file.partition_cells();
            each_record(conversion, file, encoding, |line, record| {
                let mut record: Json = record;
                for (name, cell) in &partitions {
                    if let Json::Object(_, entries) = &mut record
                        && entries.iter().all(|(own, _)| own != name)
                    {
                        entries.push(((*name).into(), if cell.is_empty() { Json::Null } else { Json::Bare(cell) }));
                    }
                }
                take((number, line as u64), &record)
            })?;
        }
        Ok::<_, Error>(())
    };
    let error = |(file, line): Position, cause| files[file].error(line as usize, cause);
    each_row(&mut |at, record| shape.add(record, at, &stated).map_err(|cause| error(at, cause)))?;

    let mut shapes = shape.fields.unwrap_or_default();
    if shapes.is_empty() {
        shapes.extend(options.columns.keys().map(|name| (name.clone(), Shape::default())));
    }
    let none = shapes.is_empty().then(|| "it has no columns; name them in the source's `columns`".to_owned());
    if let Some(cause) = none.or(conversion.unknown_column(&Vec::from_iter(shapes.keys().map(String::as_str)))) {
        return Err(error((0, 1), cause));
    }
    let table = stated.with(&Vec::from_iter(shapes.values().map(|shape| shape.scalars.clone())));
    let mut doubts = Vec::new();
    let column = |(name, shape): (&String, &Shape)| {
        (name.clone(), shape.builder(name, options.columns.get(name).copied(), &table, &mut doubts))
    };
    let mut rows = Builder::Struct(shapes.iter().map(column).collect(), NullBufferBuilder::new(0));
    for (name, doubt, is_fatal) in doubts {
        let (at @ (file, line), text) = (doubt.example.at, doubt.about(&name));
        if is_fatal {
            return Err(error(at, text));
        }
        remarks.push(Remark::new(&files[file], Some(line as usize), text, true));
    }

    let DataType::Struct(fields) = rows.finish()?.data_type().clone() else { return Ok(()) };
    let mut writer = ParquetWriter::create(path, &Schema::new(fields))?;
    let mut flush = |rows: &mut Builder| writer.write(&RecordBatch::from(StructArray::from(rows.finish()?.to_data())));
    let (mut count, mut bytes) = (0, 0);
    each_row(&mut |at, record| {
        rows.push("", record, table.nulls()).map_err(|cause| error(at, cause))?;
        count += 1;
        bytes += if let Json::Object(text, _) = record { text.len() } else { 0 };
        if count == BATCH_ROWS || bytes > BATCH_BYTES {
            count = 0;
            bytes = 0;
            flush(&mut rows)?;
        }
        Ok(())
    })?;
    flush(&mut rows)?;
    writer.finish(&[])
}
