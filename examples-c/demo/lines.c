#include "lines.h"

#include <err.h>
#include <iconv.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    char *data;
    size_t len;
} buffer;

static void *resize(void *memory, size_t size) {
    memory = realloc(memory, size);
    if (memory == NULL) {
        err(2, "the file does not fit in memory");
    }
    return memory;
}

static buffer read_file(const char *path) {
    FILE *file = fopen(path, "rb");
    buffer raw = {NULL, 0};
    for (size_t capacity = 1 << 16; file != NULL && !feof(file) && !ferror(file); capacity *= 2) {
        raw.data = resize(raw.data, capacity);
        raw.len += fread(raw.data + raw.len, 1, capacity - raw.len, file);
    }
    if (file == NULL || ferror(file)) {
        err(2, "cannot read %s", path);
    }
    fclose(file);
    return raw;
}

// Steps over a byte-order mark and returns its encoding, or else `otherwise`.
static const char *take_mark(buffer *raw, const char *otherwise) {
    static const struct {
        const char *bytes;
        size_t len;
        const char *encoding;
    } marks[] = {
        {"\xEF\xBB\xBF", 3, "UTF-8"},
        {"\xFF\xFE\0\0", 4, "UTF-32LE"},
        {"\0\0\xFE\xFF", 4, "UTF-32BE"},
        {"\xFF\xFE", 2, "UTF-16LE"},
        {"\xFE\xFF", 2, "UTF-16BE"},
    };
    for (size_t i = 0; i < sizeof marks / sizeof marks[0]; i++) {
        if (raw->len >= marks[i].len && memcmp(raw->data, marks[i].bytes, marks[i].len) == 0) {
            raw->data += marks[i].len;
            raw->len -= marks[i].len;
            return marks[i].encoding;
        }
    }
    return otherwise;
}

static char *to_utf8(buffer raw, const char *encoding, const char *path) {
    iconv_t converter = iconv_open("UTF-8", encoding);
    if (converter == (iconv_t)-1) {
        errx(2, "unknown encoding \"%s\"; `iconv -l` lists the known ones", encoding);
    }
    size_t room = 4 * raw.len;
    char *text = resize(NULL, room + 1);
    char *end = text;
    size_t result = iconv(converter, &raw.data, &raw.len, &end, &room);
    iconv_close(converter);
    *end = '\0';

    // A NUL is valid UTF-8, but in a text file it means UTF-16 without a mark.
    if (result == (size_t)-1 || text + strlen(text) != end) {
        size_t line_number = 1;
        for (const char *at = text; *at != '\0'; at++) {
            line_number += *at == '\n';
        }
        errx(2, "line %zu of %s is not %s text; name its encoding, as in ENCODING=CP1252 or "
                "ENCODING=UTF-16LE", line_number, path, encoding);
    }
    return text;
}

static char *trim(char *line) {
    char *end = line + strlen(line);
    while (end > line && (end[-1] == ' ' || end[-1] == '\t')) {
        *--end = '\0';
    }
    return line + strspn(line, " \t");
}

lines read_lines(const char *path, const char *encoding) {
    buffer raw = read_file(path);
    buffer body = raw;
    encoding = take_mark(&body, encoding != NULL ? encoding : "UTF-8");
    lines all = {to_utf8(body, encoding, path), NULL, 0};
    free(raw.data);

    size_t capacity = 0;
    for (char *line = strtok(all.text, "\r\n"); line != NULL; line = strtok(NULL, "\r\n")) {
        if (all.count == capacity) {
            capacity = 2 * capacity + 64;
            all.line = resize(all.line, capacity * sizeof *all.line);
        }
        line = trim(line);
        if (*line != '\0') {
            all.line[all.count++] = line;
        }
    }
    return all;
}

void free_lines(lines all) {
    free(all.text);
    free(all.line);
}
