/** What Java 11 to 21 see of the jar: its entry points, each of which says that a newer Java is needed. */
module org.hashkv {
    exports org.hashkv;
}
