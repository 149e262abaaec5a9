// Reads the lines of a text file, however it was saved.

#ifndef LINES_H
#define LINES_H

#include <stddef.h>

typedef struct {
    char *text;  // All of the file in UTF-8, cut into the lines.
    char **line; // Without their line ends and outer spaces. Blank ones are left out.
    size_t count;
} lines;

// A byte-order mark decides the encoding, then `encoding` (a name that iconv knows, or NULL), then
// UTF-8. Exits with a message if the file cannot be read as that.
lines read_lines(const char *path, const char *encoding);

void free_lines(lines all);

#endif
