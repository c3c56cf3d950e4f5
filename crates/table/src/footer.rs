//! Mends the footers of other Parquet writers.
//!
//! Java's lists each column's encodings in the order of a hash set, which differs from one JVM to the
//! next. Sorting those few bytes in place keeps all else exactly, which writing the footer again
//! with another library would not.

use std::io;
use std::path::Path;

use fs_err::os::unix::fs::FileExt;
use parquet::basic::{LogicalType, Type};
use parquet::file::metadata::{ColumnChunkMetaData, FileMetaData, ParquetMetaData, RowGroupMetaData};
use parquet::schema::types::ColumnDescriptor;

/// The Thrift field ids from the footer down to a column's encodings: row groups, columns, their
/// metadata, the list.
const WAY_TO_ENCODINGS: [i64; 4] = [4, 1, 3, 2];
const MAX_NESTING: usize = 32;

/// Leaves a file that is not plain Parquet as it is.
pub fn sort_encodings(path: &Path) -> io::Result<()> {
    let file = fs_err::OpenOptions::new().read(true).write(true).open(path)?;
    let (size, mut tail) = (file.metadata()?.len(), [0; 8]);
    let Some(end) = size.checked_sub(8) else { return Ok(()) };
    file.read_exact_at(&mut tail, end)?;
    let [a, b, c, d, b'P', b'A', b'R', b'1'] = tail else { return Ok(()) };
    let length = u32::from_le_bytes([a, b, c, d]);
    let Some(start) = end.checked_sub(length.into()) else { return Ok(()) };
    let mut footer = Thrift { bytes: vec![0; length as usize], at: 0 };
    file.read_exact_at(&mut footer.bytes, start)?;
    footer.value(STRUCT, &mut Vec::new()).map_or(Ok(()), |()| file.write_all_at(&footer.bytes, start))
}

/// Some old writers give the file's own count as 0, and Arrow's reader then reads no rows at all.
pub(crate) fn hides_rows(footer: &ParquetMetaData) -> bool {
    footer.file_metadata().num_rows() <= 0 && footer.row_groups().iter().any(|group| group.num_rows() > 0)
}

/// The footer as the engine may trust it, if that is another.
///
/// A float column's least and greatest values leave out NaN. Going by them, the engine would pass
/// over rows with NaN, and even give them the column's one other value.
pub fn trustworthy(footer: &ParquetMetaData) -> parquet::errors::Result<Option<ParquetMetaData>> {
    let file = footer.file_metadata();
    if !hides_rows(footer) && !file.schema_descr().columns().iter().any(|column| is_float(column)) {
        return Ok(None);
    }
    let without_floats = |group: &RowGroupMetaData| {
        let column = |chunk: &ColumnChunkMetaData| match is_float(chunk.column_descr()) {
            true => chunk
                .clone()
                .into_builder()
                .clear_statistics()
                .set_column_index_offset(None)
                .set_column_index_length(None)
                .build(),
            false => Ok(chunk.clone()),
        };
        group
            .clone()
            .into_builder()
            .set_column_metadata(group.columns().iter().map(column).collect::<Result<_, _>>()?)
            .build()
    };
    let counted = FileMetaData::new(
        file.version(),
        footer.row_groups().iter().map(RowGroupMetaData::num_rows).sum(),
        file.created_by().map(str::to_owned),
        file.key_value_metadata().cloned(),
        file.schema_descr_ptr(),
        file.column_orders().cloned(),
    );
    Ok(Some(ParquetMetaData::new(counted, footer.row_groups().iter().map(without_floats).collect::<Result<_, _>>()?)))
}

fn is_float(column: &ColumnDescriptor) -> bool {
    matches!(column.physical_type(), Type::FLOAT | Type::DOUBLE)
        || column.logical_type_ref() == Some(&LogicalType::Float16)
}

const STRUCT: u8 = 12;

/// A walk over Thrift's compact protocol. `None` means that the bytes are not that.
struct Thrift {
    bytes: Vec<u8>,
    at: usize,
}

impl Thrift {
    fn byte(&mut self) -> Option<u8> {
        self.at += 1;
        self.bytes.get(self.at - 1).copied()
    }

    fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    fn skip(&mut self, length: u64) -> Option<()> {
        self.at = self.at.checked_add(length.try_into().ok()?).filter(|end| *end <= self.bytes.len())?;
        Some(())
    }

    fn value(&mut self, kind: u8, fields: &mut Vec<i64>) -> Option<()> {
        match kind {
            1..=3 => self.skip(1),
            4..=6 => self.number().map(drop),
            7 => self.skip(8),
            8 => self.number().and_then(|length| self.skip(length)),
            9 => self.list(fields),
            STRUCT if fields.len() < MAX_NESTING => self.fields(fields),
            _ => None,
        }
    }

    fn list(&mut self, fields: &mut Vec<i64>) -> Option<()> {
        let header = self.byte()?;
        let (count, kind) = (if header >> 4 == 15 { self.number()? } else { (header >> 4).into() }, header & 15);
        let start = self.at;
        // Parquet has no list of lists, and refusing one bounds the recursion.
        (0..count).try_for_each(|_| self.value(Some(kind).filter(|kind| *kind != 9)?, fields))?;
        if *fields == WAY_TO_ENCODINGS && (self.at - start) as u64 == count {
            self.bytes[start..self.at].sort_unstable();
        }
        Some(())
    }

    fn fields(&mut self, fields: &mut Vec<i64>) -> Option<()> {
        let mut id = 0;
        while let header @ 1.. = self.byte()? {
            id = if header >> 4 == 0 { (self.number()? >> 1).cast_signed() } else { id + i64::from(header >> 4) };
            // A boolean field is all in its header.
            if header & 15 > 2 {
                fields.push(id);
                self.value(header & 15, fields)?;
                fields.pop();
            }
        }
        Some(())
    }
}
