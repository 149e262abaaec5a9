/** A Spring cache manager on hashkv. Spring's jars are automatic modules. */
@SuppressWarnings({"requires-automatic", "requires-transitive-automatic"})
module org.hashkv.spring {
    requires transitive org.hashkv;
    requires transitive spring.context;
    requires spring.core;

    exports org.hashkv.spring;
}
