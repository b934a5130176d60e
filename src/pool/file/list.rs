//! Changes a TOML array of paths so that each entry that stays keeps its spelling, its place and its comments.

use std::path::PathBuf;

use toml_edit::Array;

/// One path, with the text around it. Commas are left out, and put back by [`List::render`].
#[derive(Clone)]
pub(super) struct Entry {
    pub path: PathBuf,
    /// The path as written, with its quotes.
    spelling: String,
    /// Spaces or, for the first entry on a line, all from the end of the last line that had one.
    before: String,
    /// The rest of the line, for the last entry on it.
    beside: String,
}

impl Entry {
    pub fn new(path: PathBuf, spelling: String) -> Self {
        Self { path, spelling, before: String::new(), beside: String::new() }
    }
}

#[derive(Default)]
pub(super) struct List {
    /// The rest of the line of the opening bracket.
    head: String,
    pub entries: Vec<Entry>,
    trailing_comma: bool,
    /// What comes before the closing bracket.
    tail: String,
}

impl List {
    /// Takes apart `array`, which was parsed from `text` and names `paths`.
    pub fn read(text: &str, array: &Array, paths: &[PathBuf]) -> Option<Self> {
        let whole = array.span()?;
        let mut list = Self { trailing_comma: array.trailing_comma(), ..Self::default() };
        let mut position = whole.start + 1;
        for (value, path) in array.iter().zip(paths) {
            let span = value.span()?;
            let before = list.take_gap(&text[position..span.start]);
            list.entries.push(Entry { before, ..Entry::new(path.clone(), text[span.clone()].to_owned()) });
            position = span.end;
        }
        list.tail = list.take_gap(&text[position..whole.end - 1]);
        Some(list)
    }

    /// Gives the start of the text between two entries to the one whose line it ends, and returns the remainder.
    fn take_gap(&mut self, gap: &str) -> String {
        let without_comma = |line: &str| {
            let (code, comment) = line.split_at(line.find('#').unwrap_or(line.len()));
            code.replace(',', "") + comment
        };
        let mut gap: String = gap.split_inclusive('\n').map(without_comma).collect();
        let remainder = gap.split_off(gap.find('\n').unwrap_or(0));
        *self.entries.last_mut().map_or(&mut self.head, |entry| &mut entry.beside) = gap;
        remainder
    }

    /// Makes the list hold the paths of `wanted`, in that order.
    pub fn change_to(&mut self, wanted: &[Entry]) {
        let indent = self.indent(wanted);
        let mut index = 0;
        while let Some(entry) = self.entries.get(index) {
            if wanted.iter().any(|wanted| wanted.path == entry.path) {
                index += 1;
            } else if let Some(new) = wanted.get(index).filter(|new| self.find(new).is_none()) {
                // A disk that was replaced or has moved: its successor takes over the line.
                let entry = &mut self.entries[index];
                let beside = if new.beside.contains('#') { &new.beside } else { &entry.beside };
                *entry = Entry { before: entry.before.clone(), beside: beside.clone(), ..new.clone() };
            } else {
                self.remove(index);
            }
        }
        let added = |new: &Entry| Entry { before: indent.clone(), ..new.clone() };
        self.entries = wanted.iter().map(|entry| self.find(entry).cloned().unwrap_or_else(|| added(entry))).collect();
    }

    fn find(&self, like: &Entry) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.path == like.path)
    }

    /// What goes before a new entry. An empty list is laid out with one entry on each line.
    fn indent(&mut self, wanted: &[Entry]) -> String {
        if self.entries.is_empty() && !wanted.is_empty() {
            self.trailing_comma = true;
            if !self.tail.contains('\n') {
                self.tail = "\n".to_owned();
            }
            return "\n    ".to_owned();
        }
        let last_indent = self.entries.iter().rev().find_map(|entry| Some(&entry.before[entry.before.rfind('\n')?..]));
        last_indent.unwrap_or(" ").to_owned()
    }

    /// Removes an entry. Only a comment on a line that it had to itself goes with it.
    fn remove(&mut self, index: usize) {
        let Entry { before, beside, .. } = self.entries.remove(index);
        let Some(line_start) = before.rfind('\n') else {
            let previous = index.checked_sub(1).map_or(&mut self.head, |previous| &mut self.entries[previous].beside);
            return previous.push_str(&beside);
        };
        let next = self.entries.get_mut(index).map_or(&mut self.tail, |entry| &mut entry.before);
        *next = if next.starts_with('\n') { format!("{}{next}", &before[..line_start]) } else { before };
    }

    pub fn render(&self) -> String {
        let mut out = format!("[{}", self.head);
        let mut line_end = &self.head;
        // A comment runs to the end of its line, and would swallow whatever came to follow it there.
        let must_break = |line_end: &str, next: &str| line_end.contains(['#', '\r']) && !next.starts_with('\n');
        for (index, entry) in self.entries.iter().enumerate() {
            out += match entry.before.as_str() {
                before if must_break(line_end, before) => "\n    ",
                " " if index == 0 && self.tail != " " => "",
                "" if index > 0 => " ",
                before => before,
            };
            out += &entry.spelling;
            if self.trailing_comma || index + 1 < self.entries.len() {
                out.push(',');
            }
            out += &entry.beside;
            line_end = &entry.beside;
        }
        out += if must_break(line_end, &self.tail) { "\n" } else { &self.tail };
        out + "]"
    }
}
