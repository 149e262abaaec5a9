//! Rows from JSON of any layout. Only one row at a time is in memory.

use super::object::Rows;
use super::stream::Stream;
use crate::cli::failure::{Result, fatal};
use crate::cli::interchange::names_match;
use crate::cli::json;
use crate::cli::load::row_sink::RowSink;
use crate::cli::load::text::Text;
use crate::cli::readable::quoted;

pub struct Documents<'a> {
    stream: Stream<'a>,
    rows: Rows<'a>,
    sink: &'a mut RowSink,
    /// Whether an object maps keys to values. Otherwise it is a row.
    has_maps: bool,
}

impl<'a> Documents<'a> {
    pub fn new(text: &'a mut Text, rows: Rows<'a>, sink: &'a mut RowSink, has_maps: bool) -> Self {
        Self { stream: Stream::new(text), rows, sink, has_maps }
    }

    /// Reads each document, or the field of it that `path` names.
    pub fn read_all(mut self, path: Option<&str>) -> Result<()> {
        while self.stream.peek()?.is_some() {
            let line = self.stream.line();
            match path {
                None => self.document()?,
                Some(path) if self.descend(path)? => {}
                Some(path) => return fatal(format!("line {line}: there is no field {}, for --rows", quoted(path))),
            }
        }
        Ok(())
    }

    /// Reads an object that was assumed to be a map because it seemed to be the only one. Fails if more input follows.
    pub fn read_sole_map(mut self) -> Result<()> {
        self.document()?;
        match self.stream.peek()? {
            None => Ok(()),
            Some(_) => fatal(format!(
                "line {}: more follows the first object; pass --map if each maps keys to values, or --key if each is a row",
                self.stream.line()
            )),
        }
    }

    fn document(&mut self) -> Result<()> {
        match self.stream.peek()? {
            Some(b'[') => self.sequence(*b"[]", Self::object),
            _ => self.object(),
        }
    }

    fn object(&mut self) -> Result<()> {
        if self.has_maps {
            return self.fields(|this, name| {
                let line = this.stream.line();
                let value = this.stream.value()?;
                this.rows.take_pair(line, name, &value, this.sink)
            });
        }
        let line = self.stream.line();
        let source = self.stream.value()?;
        self.rows.take(line, &source, None, self.sink)
    }

    /// Reads the rows in the field at `path` of the next object. Returns whether that field exists.
    fn descend(&mut self, path: &str) -> Result<bool> {
        let mut is_found = false;
        self.fields(|this, name| {
            let name = json::unquote(name).unwrap_or_default();
            match path.strip_prefix(&*name).and_then(|rest| rest.strip_prefix('.')) {
                _ if names_match(&name, path) => {
                    this.document()?;
                    is_found = true;
                }
                Some(rest) if this.stream.peek()? == Some(b'{') => is_found |= this.descend(rest)?,
                _ => drop(this.stream.value()?),
            }
            Ok(())
        })?;
        Ok(is_found)
    }

    /// Calls `visit` with each field's name, still in quotes. `visit` must consume the field's value.
    fn fields(&mut self, mut visit: impl FnMut(&mut Self, &str) -> Result<()>) -> Result<()> {
        self.sequence(*b"{}", |this| {
            if this.stream.peek()? != Some(b'"') {
                return this.stream.refuse("a name in double quotes");
            }
            let name = this.stream.value()?;
            this.stream.expect(b':', "a colon")?;
            this.stream.peek()?;
            visit(this, &name)
        })
    }

    fn sequence(
        &mut self,
        [opener, closer]: [u8; 2],
        mut read_item: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.stream.expect(opener, "an object")?;
        let mut is_first = true;
        while !self.stream.skip(closer)? {
            if !std::mem::take(&mut is_first) {
                self.stream.expect(b',', "a comma or a closing bracket")?;
                self.stream.peek()?;
            }
            read_item(self)?;
        }
        Ok(())
    }
}
