package upstream;

import ca.uhn.fhir.context.BaseRuntimeChildDefinition;
import ca.uhn.fhir.context.BaseRuntimeElementCompositeDefinition;
import ca.uhn.fhir.context.BaseRuntimeElementDefinition;
import ca.uhn.fhir.context.FhirContext;
import ca.uhn.fhir.context.FhirVersionEnum;
import ca.uhn.fhir.context.RuntimeChildResourceDefinition;
import ca.uhn.fhir.context.RuntimeResourceDefinition;
import ca.uhn.fhir.context.RuntimeSearchParam;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import org.hl7.fhir.instance.model.api.IBaseReference;

/**
 * Usage: Definitions VERSION FILE. Writes what HAPI's own model says about each resource type: the search parameters
 * that can name a patient, the JSON elements they read, and which give membership in the Patient compartment.
 */
public final class Definitions {
  record Step(String name, boolean repeats) {}

  record Link(String name, boolean member, List<List<Step>> paths) {}

  record Type(List<Link> links, List<Step> identifier) {}

  public static void main(String[] arguments) throws IOException {
    var fhir = new FhirContext(FhirVersionEnum.valueOf(arguments[0].equals("STU3") ? "DSTU3" : arguments[0]));
    Map<String, Type> types = new TreeMap<>();
    for (String name : fhir.getResourceTypes()) types.put(name, describe(fhir.getResourceDefinition(name)));
    new ObjectMapper().writeValue(new File(arguments[1]), types);
  }

  private static Type describe(RuntimeResourceDefinition type) {
    List<Link> links = new ArrayList<>();
    for (RuntimeSearchParam parameter : type.getSearchParams()) {
      if (!parameter.getParamType().getCode().equals("reference") || parameter.getPath() == null) continue;
      List<List<Step>> paths = new ArrayList<>();
      for (String expression : parameter.getPath().split("\\|| or ")) {
        List<Step> steps = stepsOf(type, expression);
        if (steps != null) paths.add(steps);
      }
      var compartments = parameter.getProvidesMembershipInCompartments();
      boolean member = compartments != null && compartments.contains("Patient");
      boolean findsPatients = parameter.getTargets().isEmpty() || parameter.getTargets().contains("Patient");
      if (findsPatients && !paths.isEmpty()) links.add(new Link(parameter.getName(), member, paths));
    }
    var identifier = type.getChildByName("identifier");
    boolean searchable = identifier != null && type.getSearchParam("identifier") != null
        && identifier.getChildByName("identifier").getName().equalsIgnoreCase("Identifier");
    return new Type(links, searchable ? List.of(new Step("identifier", identifier.getMax() != 1)) : null);
  }

  /** The way to a Reference that can name a patient, or null if the expression is anything else. */
  private static List<Step> stepsOf(RuntimeResourceDefinition type, String expression) {
    String[] names = expression
        .replaceAll("\\.where\\(resolve\\(\\) is \\w+\\)|\\.(as|ofType)\\(Reference\\)| as Reference|\\[x]", "")
        .replaceAll("[()\\s]", "")
        .split("\\.");
    if (!names[0].equals(type.getName())) return null;
    List<Step> steps = new ArrayList<>();
    BaseRuntimeElementDefinition<?> element = type;
    for (String name : List.of(names).subList(1, names.length)) {
      if (!(element instanceof BaseRuntimeElementCompositeDefinition<?> parent)) return null;
      String property = parent.getChildByName(name) == null ? name + "Reference" : name;
      BaseRuntimeChildDefinition child = parent.getChildByName(property);
      if (child == null || excludesPatients(child)) return null;
      steps.add(new Step(property, child.getMax() != 1));
      element = child.getChildByName(property);
    }
    return element != null && IBaseReference.class.isAssignableFrom(element.getImplementingClass()) ? steps : null;
  }

  private static boolean excludesPatients(BaseRuntimeChildDefinition child) {
    return child instanceof RuntimeChildResourceDefinition reference
        && reference.getResourceTypes().stream().noneMatch(target ->
            target.isInterface() || List.of("Patient", "Resource", "Reference").contains(target.getSimpleName()));
  }
}
