import java.io.IOException;
import java.lang.reflect.Executable;
import java.lang.reflect.Modifier;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.List;
import java.util.stream.Stream;

/** Prints what a program can link against, for each class file in a folder, as the class path has that class. */
final class Members {
    private Members() {}

    public static void main(String[] arguments) throws IOException {
        List<String> names;
        try (Stream<Path> files = Files.list(Path.of(arguments[0]))) {
            names = files.map(file -> "org.hashkv." + file.getFileName().toString().replace(".class", "")).toList();
        }
        for (String name : names) {
            try {
                print(Class.forName(name, false, Members.class.getClassLoader()));
            } catch (ClassNotFoundException gone) {
                // If the class was public, java.sh reports its members as missing.
            }
        }
    }

    /** Leaves out which class declares a member, since it may move to a superclass. */
    private static void print(Class<?> type) {
        if (!Modifier.isPublic(type.getModifiers())) {
            return;
        }
        String name = type.getName();
        for (Class<?> base = type; base != null; base = base.getSuperclass()) {
            if (Modifier.isPublic(base.getModifiers())) {
                System.out.println(name + " is a " + base.getName());
            }
        }
        Stream.of(type.getFields()).forEach(field ->
                System.out.println(name + "." + field.getName() + " " + field.getType()));
        Stream.of(type.getMethods()).forEach(method ->
                System.out.println(name + "." + method.getName() + signature(method) + " " + method.getReturnType()));
        // A report may gain components, so its constructor is no part of the API.
        if (!type.isRecord()) {
            Stream.of(type.getConstructors()).forEach(made -> System.out.println(name + signature(made)));
        }
    }

    private static String signature(Executable member) {
        boolean isStatic = Modifier.isStatic(member.getModifiers());
        return Arrays.toString(member.getParameterTypes()) + (isStatic ? " static" : "");
    }
}
