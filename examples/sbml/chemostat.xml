<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="chemostat" name="Cells that grow on one nutrient in a well-stirred vessel">
    <listOfFunctionDefinitions>
      <functionDefinition id="monod">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <lambda>
            <bvar><ci>s</ci></bvar>
            <bvar><ci>half</ci></bvar>
            <apply><divide/><ci>s</ci><apply><plus/><ci>half</ci><ci>s</ci></apply></apply>
          </lambda>
        </math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfCompartments>
      <compartment id="vessel" spatialDimensions="3" size="2" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="feed" compartment="vessel" initialConcentration="10"
               hasOnlySubstanceUnits="false" boundaryCondition="true" constant="true"/>
      <species id="nutrient" compartment="vessel" initialConcentration="10"
               hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="cells" compartment="vessel" initialAmount="0.2"
               hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="flow" value="0.4" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="exchange" reversible="true">
        <listOfReactants><speciesReference species="feed" stoichiometry="1" constant="true"/></listOfReactants>
        <listOfProducts><speciesReference species="nutrient" stoichiometry="1" constant="true"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>flow</ci><apply><minus/><ci>feed</ci><ci>nutrient</ci></apply></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="growth" reversible="false">
        <listOfReactants><speciesReference species="nutrient" stoichiometry="2" constant="true"/></listOfReactants>
        <listOfProducts><speciesReference species="cells" stoichiometry="1" constant="true"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/><ci>vessel</ci><ci>mu_max</ci><ci>cells</ci>
              <apply><ci>monod</ci><ci>nutrient</ci><ci>K</ci></apply>
            </apply>
          </math>
          <listOfLocalParameters>
            <localParameter id="mu_max" value="1"/>
            <localParameter id="K" value="2"/>
          </listOfLocalParameters>
        </kineticLaw>
      </reaction>
      <reaction id="washout" reversible="false">
        <listOfReactants><speciesReference species="cells" stoichiometry="1" constant="true"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>flow</ci><ci>cells</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
